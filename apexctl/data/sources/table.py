"""Reading a CSV of paths and labels, or an OpenOOD image list, however it was saved."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

from apexctl.data.images.decode import SUFFIXES
from apexctl.data.sources.listing import Entry, Listing, class_name, split_named
from apexctl.errors import InputError, some
from apexctl.locations import data_root

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".lst", ".list")
_HEADERS = {
    "path": r"(image|img|file|relative)?(path|file|filename)|(image|img)(name)?",
    "label": r"(label|class|category|target)(s|es|name|id)?",
    "split": r"split|subset|set|partition",
}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LIST_LINE = re.compile(r"(.+?)\s+(-?\d+)")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _read_text(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _BOMS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    if encoding == "utf-8":
        text = "".join(map(_decode_line, content.splitlines(keepends=True)))
    else:
        text = content.decode(encoding, errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _decode_line(line: bytes) -> str:
    """Line by line, because lists get appended to by different tools."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        # A wrong guess cannot pass unnoticed: paths that do not exist are reported by line.
        return line.decode("cp1252", errors="replace")


def _is_image_name(cell: str) -> bool:
    return PurePath(cell).suffix.lower() in SUFFIXES


def _readings(text: str) -> Iterator[list[_Row]]:
    """The rows under each way of separating cells; the last is the image list's "path label"."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            yield [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
    lines = [line.strip() for line in io.StringIO(text, newline=None)]
    yield [
        _Row(number, list(match.groups()) if (match := _LIST_LINE.fullmatch(line)) else [line])
        for number, line in enumerate(lines, 1)
    ]


def _fitness(rows: list[_Row]) -> tuple[int, int]:
    """The right reading isolates image names, and gives them a label."""
    with_image = [row for row in rows[:200] if any(map(_is_image_name, row.cells))]
    return sum(len(row.cells) > 1 for row in with_image), len(with_image) or sum(len(r.cells) for r in rows[:200])


def _columns(rows: list[_Row], shown_as: str) -> tuple[dict[str, int], list[_Row]]:
    """Which column holds the path, label and split, and the rows after any title and header."""
    for index, row in enumerate(rows):
        if any(map(_is_image_name, row.cells)):
            columns = {"path": [_is_image_name(cell) for cell in row.cells].index(True)}
            body, header = rows[index:], []
            break
        columns = _named_columns(row.cells)
        if "path" in columns and (len(row.cells) > 1 or all(len(later.cells) == 1 for later in rows[index:])):
            body, header = rows[index + 1 :], row.cells
            break
    else:
        raise InputError(f'{shown_as} names no image. Each line needs a path, such as "cats/1.jpg,cat".')

    used = {column for row in body for column, cell in enumerate(row.cells) if cell} - set(columns.values())
    if not header and body:
        used &= set(range(len(body[0].cells)))
        for column in sorted(used)[1:]:
            if split_named(body[0].cells[column]):
                columns["split"] = column
                used.remove(column)
    elif header:
        used &= set(range(len(header)))
    if "label" not in columns and len(used) > 1:
        raise InputError(
            f"{shown_as} has several columns that could be the label ({some(header or body[0].cells)}). "
            'Give it a header line that names them "path" and "label".'
        )
    return ({"label": used.pop()} if used else {}) | columns, body


def _named_columns(cells: list[str]) -> dict[str, int]:
    names = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    columns = {}
    for role, pattern in _HEADERS.items():
        if matches := [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]:
            columns[role] = names.index(role) if role in names else matches[0]
    return columns


def _find(base: Path, written: str) -> Path | None:
    for spelling in (written, written.replace("\\", "/")):
        for form in ("NFC", "NFD"):
            if os.path.isfile(path := base / unicodedata.normalize(form, spelling)):  # noqa: PTH113
                return path
    return None


def _base_folder(table: Path, paths: list[str]) -> Path:
    """The folder that the paths are relative to. OpenOOD keeps its lists two levels away from its images."""
    near = [*table.absolute().parents[:3], Path.cwd(), data_root()]
    candidates = [base / inner for base in near for inner in ("", "images", "images_classic", "images_largescale")]
    probes = paths[:: max(1, len(paths) // 20)]
    return max(candidates, key=lambda base: sum(_find(base, path) is not None for path in probes))


def read_table(path: Path, shown_as: str) -> Listing:
    rows = max(_readings(_read_text(path)), key=_fitness)
    rows = [row for row in rows if any(row.cells)]
    columns, body = _columns(rows, shown_as)
    records = [
        (row.line, {role: "".join(row.cells[column : column + 1]) for role, column in columns.items()}) for row in body
    ]
    base = _base_folder(path, [record["path"] for _, record in records])

    listing = Listing([])
    for line, record in records:
        written, label, split = record["path"], record.get("label"), record.get("split", "")
        found = _find(base, written)
        where = f'{shown_as} line {line}, "{written}"'
        if found is None and not _is_image_name(written):
            listing.skipped.append((where, "no such file"))
        elif split and not split_named(split):
            listing.skipped.append((where, "its split is not train, validation or test"))
        else:
            # A missing image stays in the listing, so that `predict` gives it a row.
            known = class_name(label) if label and label != "-1" else None
            listing.entries.append(Entry(found or base / written, written, known, split_named(split), line))
    if records and not any(entry.path.is_file() for entry in listing.entries):
        line, record = records[0]
        raise InputError(
            f'No line of {shown_as} can be used, starting with line {line}, "{record["path"]}". Paths must be '
            "absolute or relative to the list's folder, and any split must be train, validation or test."
        )
    return listing
