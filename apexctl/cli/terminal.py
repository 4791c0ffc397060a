"""Results on stdout, everything else on stderr. Users' text is never read as markup or as control codes."""

import io
import os
import re
import shlex
import subprocess
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from apexctl.documents import to_json

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*([ %/].*)?|")
_GAP, _NARROWEST_TEXT, _WIDEST_FIGURE = 2, 14, 26  # in cells of the screen


def is_main_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


def console(file: TextIO | None = None) -> Console:
    """Output that goes to a file or a pipe is never folded to fit a screen."""
    file = file or sys.stdout
    width = None if file.isatty() else 1000
    return Console(file=file, width=width, quiet=not is_main_process(), markup=False, highlight=False, emoji=False)


def visible(text: str) -> str:
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def as_cell(text: str | None) -> str | None:
    """Text for a CSV cell, marked so that a spreadsheet will not run it as a formula."""
    return f"'{text}" if text and text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n")) else text


def wrapped(message: str, file: TextIO) -> str:
    """On a screen, lines break between words, so that a path stays whole. In a file or a pipe they do not break."""
    if not file.isatty():
        return message
    width = console(file).width
    return textwrap.fill(message, width, break_long_words=False, break_on_hyphens=False)


def _show_line(message: str, style: str, file: TextIO) -> None:
    console(file).print(Text(wrapped(visible(message), file), style), soft_wrap=True)


def say(message: str, style: str = "") -> None:
    """A line of the result."""
    _show_line(message, style, sys.stdout)


def remark(message: str, style: str = "") -> None:
    """A line about the work."""
    _show_line(message, style, sys.stderr)


def suggest(*words: str, run: Path | None = None) -> None:
    """Name the likely next command, on one line so that it can be copied."""
    quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    line = "Next: " + quoted(["apexctl", *words, *(["--run", str(run)] if run else [])])
    console(sys.stderr).print(Text(visible(line), "dim"), soft_wrap=True)


def file_size(size: int) -> str:
    return f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None) -> None:
    """Text may fold, but a figure never does: columns that find no room go to another table below."""
    screen, cells = console(file), [[visible(str(cell)) for cell in row] for row in rows]
    columns, needs = [], []
    for index, header in enumerate(headers):
        width = max(map(cell_len, [header, *(row[index] for row in cells)]))
        figures = width <= _WIDEST_FIGURE and all(_NUMBER.fullmatch(row[index]) for row in cells)
        rigid = figures or width <= _NARROWEST_TEXT
        columns.append(
            Column(
                Text(header), justify="right" if figures else "left", overflow="fold", width=width if rigid else None
            )
        )
        needs.append(_GAP + (width if rigid else _NARROWEST_TEXT))

    parts = [[0]]
    for index in range(1, len(headers)):
        if len(parts[-1]) > 1 and sum(needs[i] for i in (*parts[-1], index)) - _GAP > screen.width:
            parts.append([0])
        parts[-1].append(index)
    for part in parts:
        table = Table(
            *(columns[i].copy() for i in part),
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
            padding=(0, 1, 0, 0),
        )
        for row in cells:
            table.add_row(*(Text(row[i]) for i in part))
        screen.print(table, *([] if part is parts[-1] else [""]))


def show_json(document: Any) -> None:
    if is_main_process():
        sys.stdout.write(to_json(document, indent=2) + "\n")


@contextmanager
def destination(output: Path | None) -> Iterator[TextIO]:
    """Where a result goes: stdout, or the place that the user named."""
    from apexctl.storage import open_output

    if not is_main_process():
        yield io.StringIO()
    elif output is None:
        yield sys.stdout
    else:
        with open_output(output) as raw, io.TextIOWrapper(raw, "utf-8", "backslashreplace") as file:
            yield file
