"""Every format of table, read into the same rows of text cells."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from apexctl.data.sources.tables.encoding import read_text
from apexctl.data.sources.walk import has_picture_suffix
from apexctl.errors import InputError, import_extra

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".lst", ".list")
RECORD_SUFFIXES = (".json", ".jsonl", ".ndjson", ".xml")
SEVERAL = "\0several"  # stands in a cell for more than one label
_LIST_LINE = re.compile(r"(.+?)\s+(-?\d+)|(.+?\.\w{3,4})\s+(\S.*)")

Record = dict[str, Any]


class NoPicturesError(InputError):
    """A file is no table, or none of pictures that can be found."""


class Row(NamedTuple):
    """`line` counts records where a format has no lines. A header made from their keys is on line 0."""

    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def read_rows(path: Path, shown_as: str, encoding: str | None) -> list[Row]:
    """The rows that are not blank, with any title and header."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".parquet":
            table = import_extra("pyarrow.parquet", "parquet", "Reading Parquet").read_table(path)
            return _record_rows(enumerate(table.to_pylist(), 1))
        if suffix == ".xml":
            return _record_rows(enumerate(_cvat_records(path), 1))
        text = read_text(path, shown_as, encoding)
        if suffix in RECORD_SUFFIXES:
            return _record_rows(_json_records(text))
    except OSError as error:
        raise NoPicturesError(f"{shown_as} cannot be read: {error.strerror or error}.") from error
    except (ValueError, ElementTree.ParseError) as error:
        raise NoPicturesError(f"{shown_as} is damaged: {error}. Mend it, or export it again.") from error
    way = max((",", ";", "\t", "|", None), key=lambda way: _fitness(_text_rows(text[:100_000], way)[:200]))
    return _text_rows(text, way)


def _text_rows(text: str, delimiter: str | None) -> list[Row]:
    """Without a delimiter, the image list's "path label"."""
    lines = io.StringIO(text, newline=None)
    if delimiter is None:
        return [Row(number, _list_cells(line.strip())) for number, line in enumerate(lines, 1) if line.strip()]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [_cell(cell) for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [row for row in rows if any(row.cells)]


def _list_cells(line: str) -> list[str]:
    match = None if has_picture_suffix(line) else _LIST_LINE.fullmatch(line)
    return list(filter(None, match.groups())) if match else [line]


def _fitness(rows: list[Row]) -> tuple[int, int, int]:
    """The right delimiter isolates image names, gives them a label, and makes the rows equally wide."""
    with_image = [row for row in rows if any(map(has_picture_suffix, row.cells))]
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return sum(len(row.cells) > 1 for row in with_image), len(with_image), max(widths.values(), default=0)


def _cell(value: Any) -> str:
    """A value as text. Labelling tools wrap a label in a list, or in {"choices": [...]}."""
    if isinstance(value, str):
        if not value.startswith('{"choices"'):
            return value.strip()
        return _cell(re.findall(r'"([^"]*)"', value)[1:])
    if isinstance(value, dict):
        return _cell(value.get("choices") or value.get("path"))
    if isinstance(value, list):
        cells = set(map(_cell, value)) - {""}
        return SEVERAL if len(cells) > 1 else "".join(cells)
    return "" if value is None else str(value)


def _record_rows(numbered: Iterable[tuple[int, Any]]) -> list[Row]:
    records = [(line, _flatten_task(record)) for line, record in numbered if isinstance(record, dict)]
    keys = list(dict.fromkeys(key for _, record in records for key in record))
    return [Row(0, keys), *(Row(line, [_cell(record.get(key)) for key in keys]) for line, record in records)]


def _json_records(text: str) -> Iterable[tuple[int, Any]]:
    """A record on each line, a list of records, or one object from file names to labels."""
    try:
        whole = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return _json_lines(text)
    if isinstance(whole, dict) and any(map(has_picture_suffix, whole)):
        whole = [
            {"path": key} | (value if isinstance(value, dict) else {"label": value}) for key, value in whole.items()
        ]
    return enumerate(whole if isinstance(whole, list) else [whole], 1)


def _json_lines(text: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        try:
            yield number, json.loads(line) if line.strip() else None
        except json.JSONDecodeError as error:
            raise ValueError(f"line {number} is not JSON") from error


def _flatten_task(record: Record) -> Record:
    """A task of Label Studio's full export becomes its data, and a column for each question."""
    if not (isinstance(record.get("data"), dict) and isinstance(record.get("annotations"), list)):
        return record
    answers: Record = {}
    for annotation in record["annotations"]:
        if isinstance(annotation, dict) and not annotation.get("was_cancelled"):
            for result in annotation.get("result", []):
                answers.setdefault(result.get("from_name", "choice"), []).append(result.get("value"))
    return {**record["data"], **answers}


def _cvat_records(path: Path) -> list[Record]:
    """In CVAT's own format, a whole picture's class is a tag."""
    return [
        {
            "path": image.get("name"),
            "label": [tag.get("label") for tag in image.iterfind("tag")],
            "split": image.get("subset", "").replace("default", ""),
        }
        for image in ElementTree.parse(path).iterfind("image")
    ]
