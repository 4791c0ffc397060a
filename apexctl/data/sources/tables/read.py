"""Reading a table into entries, and saying how it was read."""

import os
from dataclasses import dataclass
from pathlib import Path

from apexctl.data.sources.listing import Entry, Listing, Reading, class_name, split_named, split_within
from apexctl.data.sources.tables.columns import Table, find_header, is_hot, label_columns, path_column, split_column
from apexctl.data.sources.tables.encoding import as_western, check_legacy
from apexctl.data.sources.tables.files import Finder, Found, Wanted
from apexctl.data.sources.tables.formats import SEVERAL, NoPicturesError, Row, read_rows
from apexctl.data.sources.walk import has_picture_suffix
from apexctl.errors import InputError, some


@dataclass(frozen=True)
class Parsed:
    """A table's entries, and how they were found. `sure` is false if its label column was merely the one left over."""

    shown_as: str
    listing: Listing
    sure: bool
    note: str
    warning: str | None
    columns: list[str]


def open_table(path: Path, shown_as: str, reading: Reading, finder: Finder) -> Table:
    return find_header(read_rows(path, shown_as, reading.options.encoding), shown_as, reading.options, finder)


def read_table(path: Path, shown_as: str, reading: Reading) -> Listing:
    finder = Finder(path.parent)
    table = open_table(path, shown_as, reading, finder)
    if reading.options.group_column:
        table.chosen(reading.options.group_column, "--group-by")
    parsed = parse(table, reading, finder)
    reading.reporter.note(parsed.note)
    if parsed.warning:
        reading.reporter.warn(parsed.warning)
    return parsed.listing


def parse(table: Table, reading: Reading, finder: Finder) -> Parsed:
    paths, judging = path_column(table, reading.options, finder), reading.purpose == "predict"
    splits, groups = split_column(table, paths), table.find(reading.options.group_column)
    splits = None if splits == groups else splits
    labels, sure = ([], False) if judging else label_columns(table, reading.options, [paths, splits, groups])
    cells = [_label_cell(table, row, labels) for row in table.body]
    wanted = [
        Wanted(as_western(row.cell(paths)), _class(cell), split_named(row.cell(splits)))
        for row, cell in zip(table.body, cells, strict=True)
    ]
    # Competitions number their training and test pictures alike, and give labels for the training ones.
    usual = split_within(Path(table.shown_as).stem)[0] or ("train" if labels else None)
    found = finder.find([want._replace(split=want.split or usual) for want in wanted], table.shown_as)

    listing = Listing([])
    used: dict[str, int] = {}  # each cell whose spelling nothing confirms, with its first line
    for row, cell, want, file in zip(table.body, cells, wanted, found.files, strict=True):
        used.setdefault(cell, row.line)
        if not file:
            used.setdefault(row.cell(paths), row.line)
        where = f'{table.shown_as} line {row.line}, "{want.written}"'
        if not file and not (want.written if judging else has_picture_suffix(want.written)):
            listing.skipped.append((where, "no such file"))
        elif not judging and row.cell(splits) and not want.split:
            listing.skipped.append((where, "its split is not train, validation or test"))
        elif reading.purpose == "train" and (cell == SEVERAL or (len(labels) > 1 and not cell)):
            listing.skipped.append((where, "more than one label" if cell else "no label"))
        else:
            # A missing image stays in the listing, so that `predict` gives it a row.
            path, group = file or found.base / want.written, class_name(as_western(row.cell(groups))) or None
            listing.entries.append(Entry(path, want.written, *want[1:], row.line, group=group))
    warning = None if judging else check_legacy(used, table.shown_as)
    if not any(found.files):
        raise NoPicturesError(
            f'No line of {table.shown_as} can be used, starting with line {table.body[0].line}, "{wanted[0].written}": '
            f"no such file, from the table's folder or by name anywhere below {finder.scope}. "
            "Put the pictures there, or name their column with --path-column."
        )
    if not listing.entries:
        raise InputError(f"No line of {table.shown_as} can be used, starting with {': '.join(listing.skipped[0])}.")
    note = _account(table, paths, labels, splits, found, judging)
    return Parsed(table.shown_as, listing, sure, note, warning, table.names)


def _label_cell(table: Table, row: Row, columns: list[int]) -> str:
    if len(columns) == 1 or not table.header:
        return row.cell(columns[0]) if columns else ""
    hot = [table.header.cell(column) for column in columns if is_hot(row.cell(column))]
    return SEVERAL if len(hot) > 1 else "".join(hot)


def _class(cell: str) -> str | None:
    name = class_name(as_western(cell))
    return None if name in ("", "-1", SEVERAL) else name


def _account(table: Table, paths: int, labels: list[int], splits: int | None, found: Found, judging: bool) -> str:
    def column(index: int) -> str:
        return f'"{table.names[index]}"' if table.header else f"column {table.names[index]}"

    parts = [f"files from {column(paths)}"]
    if found.matched_in:
        parts[0] += f", matched by name in {os.path.normpath(Path(table.shown_as).parent / found.matched_in)}"
    if len(labels) > 1:
        parts.append(f"labels from the one-hot columns {some(map(column, labels), 3)}")
    elif not judging:
        parts.append(f"labels from {column(labels[0])}" if labels else "no labels (--label-column names their column)")
    if splits is not None and not judging:
        parts.append(f"splits from {column(splits)}")
    return f"Reading {table.shown_as}: {'; '.join(parts)}."
