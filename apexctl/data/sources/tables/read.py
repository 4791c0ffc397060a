"""Reading a table into entries, and saying how it was read."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from apexctl.data.sources.faults.words import faults_in_column, may_tell_faults
from apexctl.data.sources.listing import Entry, Listing, Reading, Split, class_name, split_named, split_within
from apexctl.data.sources.tables.columns import (
    ColumnError,
    Table,
    find_header,
    is_hot,
    label_columns,
    mask_column,
    path_column,
    split_column,
)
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

    @property
    def split(self) -> Split | None:
        """A table named "test.csv" gives its rows that split."""
        return split_within(Path(self.shown_as).stem)[0]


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
    masks = mask_column(table, paths)
    labels, sure, faults = (
        ([], False, {}) if judging else _labels_and_faults(table, reading, [paths, splits, groups, masks])
    )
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
    mask_files = finder.as_written([as_western(row.cell(masks)) for row in table.body])
    for row, cell, want, file, mask in zip(table.body, cells, wanted, found.files, mask_files, strict=True):
        used.setdefault(cell, row.line)
        if not file:
            used.setdefault(row.cell(paths), row.line)
        where = f'{table.shown_as} line {row.line}, "{want.written}"'
        fault = next(filter(None, (said.get(as_western(row.cell(column))) for column, said in faults.items())), None)
        if not file and not (want.written if judging else has_picture_suffix(want.written)):
            listing.skipped.append((where, "no such file"))
        elif not (judging or fault) and row.cell(splits) and not want.split:
            listing.skipped.append((where, "its split is not train, validation or test"))
        elif reading.purpose == "train" and not fault and (cell == SEVERAL or (len(labels) > 1 and not cell)):
            listing.skipped.append((where, "more than one label" if cell else "no label"))
        else:
            # A missing image stays in the listing, so that `predict` gives it a row.
            path, group = file or found.base / want.written, class_name(as_western(row.cell(groups))) or None
            listing.entries.append(
                Entry(path, want.written, *want[1:], row.line, (mask,) if mask else (), fault, group)
            )
            if not judging and not mask and has_picture_suffix(row.cell(masks)):
                listing.skipped.append((f'{table.shown_as} line {row.line}, "{row.cell(masks)}"', "no such mask"))
    warning = None if judging else check_legacy(used, table.shown_as)
    if not any(found.files):
        raise NoPicturesError(
            f'No line of {table.shown_as} can be used, starting with line {table.body[0].line}, "{wanted[0].written}": '
            f"no such file, from the table's folder or by name anywhere below {finder.scope}. "
            "Put the pictures there, or name their column with --path-column."
        )
    if not listing.entries:
        raise InputError(f"No line of {table.shown_as} can be used, starting with {': '.join(listing.skipped[0])}.")
    note = _account(
        table, paths, labels, {"splits": splits, "masks": masks, "faults": next(iter(faults), None)}, found, judging
    )
    return Parsed(table.shown_as, listing, sure, note, warning, table.names)


def _labels_and_faults(
    table: Table, reading: Reading, taken: list[int | None]
) -> tuple[list[int], bool, dict[int, dict[str, str]]]:
    """The label's columns, whether the table is sure to be meant, and the columns whose cells tell of faults."""
    telling = [c for c, name in enumerate(table.names) if c not in taken and may_tell_faults(name)]
    faults = {
        column: said
        for column in ([] if reading.options.learn_faulty else telling)
        if (said := faults_in_column(table.names[column], {as_western(row.cell(column)) for row in table.body}))
    }
    with contextlib.suppress(ColumnError):
        labels, sure = label_columns(table, reading.options, taken)
        if len(labels) > 1 or not faults:  # one-hot columns are names of classes, and are sorted as those are
            return labels, sure, {column: said for column, said in faults.items() if column not in labels}
    return label_columns(table, reading.options, [*taken, *faults])[0], True, faults


def _label_cell(table: Table, row: Row, columns: list[int]) -> str:
    if len(columns) == 1 or not table.header:
        return row.cell(columns[0]) if columns else ""
    hot = [table.header.cell(column) for column in columns if is_hot(row.cell(column))]
    return SEVERAL if len(hot) > 1 else "".join(hot)


def _class(cell: str) -> str | None:
    name = class_name(as_western(cell))
    return None if name in ("", "-1", SEVERAL) else name


def _account(
    table: Table, paths: int, labels: list[int], others: dict[str, int | None], found: Found, judging: bool
) -> str:
    def column(index: int) -> str:
        return f'"{table.names[index]}"' if table.header else f"column {table.names[index]}"

    parts = [f"files from {column(paths)}"]
    if found.matched_in:
        parts[0] += f", matched by name in {os.path.normpath(Path(table.shown_as).parent / found.matched_in)}"
    if len(labels) > 1:
        parts.append(f"labels from the one-hot columns {some(map(column, labels), 3)}")
    elif not judging:
        parts.append(f"labels from {column(labels[0])}" if labels else "no labels (--label-column names their column)")
    parts += [f"{what} from {column(index)}" for what, index in others.items() if index is not None and not judging]
    return f"Reading {table.shown_as}: {'; '.join(parts)}."
