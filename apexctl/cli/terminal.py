"""Results on stdout, everything else on stderr. Users' text is never read as markup or as control codes."""

import dataclasses
import io
import json
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NUMBER = re.compile(r"[-+]?\d[\d.,]*([ %/].*)?|")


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


def say(message: str, style: str = "") -> None:
    """A line of the result."""
    console().print(Text(visible(message), style))


def remark(message: str, style: str = "") -> None:
    """A line about the work."""
    console(sys.stderr).print(Text(visible(message), style), soft_wrap=True)


def suggest(*words: str, run: Path | None = None) -> None:
    """Name the likely next command."""
    remark("Next: " + shlex.join(["apexctl", *words, *(["--run", str(run)] if run else [])]), "dim")


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]], file: TextIO | None = None) -> None:
    cells = [[visible(str(cell)) for cell in row] for row in rows]
    numeric = [all(_NUMBER.fullmatch(row[index]) for row in cells) for index in range(len(headers))]
    columns = [
        Column(Text(header), justify="right" if right else "left", overflow="fold")
        for header, right in zip(headers, numeric, strict=True)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in cells:
        table.add_row(*map(Text, row))
    console(file).print(table)


def _plain(value: Any) -> Any:
    """Fields such as `class_` carry an underscore only because Python keeps the word for itself."""
    if dataclasses.is_dataclass(value):
        return {field.name.rstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value)}
    return os.fspath(value)


def to_json(document: Any, indent: int | None = None) -> str:
    return json.dumps(document, indent=indent, default=_plain, allow_nan=False)


def show_json(document: Any) -> None:
    if is_main_process():
        sys.stdout.write(to_json(document, indent=2) + "\n")


@contextmanager
def destination(output: Path | None) -> Iterator[TextIO]:
    """Where a result goes: stdout, or a file that appears only once it is whole."""
    from apexctl.storage import staged

    if not is_main_process():
        yield io.StringIO()
    elif output is None:
        yield sys.stdout
    else:
        with staged(output) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
            yield file
