"""Labels from the tables that lie among a folder's pictures."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from apexctl.data.sources.listing import Entry, Listing, Reading, are_containers, split_named, split_within
from apexctl.data.sources.tables.columns import ColumnError
from apexctl.data.sources.tables.files import Finder
from apexctl.data.sources.tables.formats import RECORD_SUFFIXES, TEXT_SUFFIXES, NoPicturesError
from apexctl.data.sources.tables.inspections import beside_sorted_folders, has_sorted_folders, with_stated_faults
from apexctl.data.sources.tables.read import Parsed, open_table, parse
from apexctl.data.sources.walk import NOT_AN_IMAGE
from apexctl.errors import InputError, counted, some

_READ = (*TEXT_SUFFIXES, *RECORD_SUFFIXES, ".parquet")
_UNREAD = (".xlsx", ".xls", ".ods", ".mat")
_ANSWERS = re.compile(r"submission|prediction", re.IGNORECASE)
_ABOUT_LABELS = re.compile(r"label|annotation|class|truth|metadata", re.IGNORECASE)
_BY_CONVENTION = ("metadata", "_classes")  # Hugging Face's and Roboflow's tables, which overrule folder names
_MOST_BYTES = 2**28
_WAY_OUT = "Give the table that is meant instead of the folder, or --label-column none to use no table."


def label_from_tables(listing: Listing, root: Path, shown_as: str, reading: Reading) -> Listing:
    """Tables label the pictures that have no class folder. Where both give classes, they must agree."""
    names = _table_names(listing)
    if not names or _has_good_folders(listing):
        return listing
    folders = {entry.label for entry in listing.entries if entry.label}
    classes = set() if are_containers(folders) else {name for name in folders if not _is_plain_container(name)}
    classes = classes if len(classes) > 1 else set()
    try:
        tables, doubts = _read_tables(listing, {root / Path(n).relative_to(shown_as): n for n in names}, reading)
        listing = with_stated_faults(listing, tables)
        if has_sorted_folders(listing, reading) and tables:
            return beside_sorted_folders(listing, tables, reading)
        if doubts and not classes:
            # Beside a table that is plainly the labels, one that is not plain is rather a test set's details.
            settled = any(table.sure for table in tables)
            for doubt in doubts:
                if not (settled and isinstance(doubt, ColumnError | NoPicturesError)):
                    raise doubt
        if doubts:
            reading.reporter.warn(f"Passing over {counted(len(doubts), 'table')}. {doubts[0]}")
        elif not tables and not classes and reading.purpose == "train":
            reading.reporter.warn(
                f"No labels were found in {some(names, 3)}. If they are there, save them as a CSV of paths and labels."
            )
        return _relabel(listing, tables, classes, reading) if tables else listing
    except InputError as error:
        if reading.purpose == "train":
            raise
        reading.reporter.warn(f"Reading {shown_as} without its tables. {error}")
        return listing


def group_from_tables(listing: Listing, found: Listing, root: Path, shown_as: str, reading: Reading) -> Listing:
    """`listing` with the groups from each table in `found` that has the column, whatever gave the labels."""
    column, names = reading.options.group_column, _table_names(found)
    unlabelled = replace(reading, options=replace(reading.options, label_column="none"))
    tables, doubts = _read_tables(found, {root / Path(n).relative_to(shown_as): n for n in names}, unlabelled)
    groups: dict[Path, str] = {}
    for row in (row for table in tables for row in table.listing.entries):
        if row.group and groups.setdefault(row.path.resolve(), row.group) != row.group:
            raise InputError(f'"{row.name}" has two values of "{column}" in the tables of {shown_as}. Keep one.')
    if not groups:
        columns = dict.fromkeys(name for table in tables for name in table.columns)
        way_out = f"Give --group-by one of: {some(columns, 20)}." if columns else "Add a CSV of paths and groups."
        raise InputError(
            f'No table in {shown_as} gives its pictures a "{column}". {doubts[0] if doubts and not tables else way_out}'
        )
    used = {table.shown_as for table in tables if any(row.group for row in table.listing.entries)}
    entries = [replace(entry, group=groups.get(entry.path.resolve())) for entry in listing.entries]
    return Listing(entries, [item for item in listing.skipped if item[0] not in used])


def _has_good_folders(listing: Listing) -> bool:
    """Inspected parts with train/good need no table. With a flat train/, one may show that they are not all good."""
    training = (entry.path.parent.name for entry in listing.entries if entry.split == "train")
    return any(entry.fault for entry in listing.entries) and not any(map(split_named, training))


def _is_plain_container(name: str) -> bool:
    return are_containers({name}) and not split_within(name)[1]


def _table_names(listing: Listing) -> list[str]:
    """The files that may be tables: not a picture's own sidecar, and not a model's answers."""
    names = [name for name, why in listing.skipped if why == NOT_AN_IMAGE and name.lower().endswith(_READ + _UNREAD)]
    own = {name for entry in listing.entries for name in (entry.path.stem, entry.path.name)} if names else set()
    return [name for name in names if (stem := Path(name).stem) not in own and not _ANSWERS.search(stem)]


def _read_tables(listing: Listing, files: dict[Path, str], reading: Reading) -> tuple[list[Parsed], list[InputError]]:
    """The tables that describe these pictures, and what is wrong with those that seem meant to."""
    pictures = [entry.path.absolute() for entry in listing.entries]
    below = defaultdict(list)
    for picture in pictures:
        for depth in range(1, len(picture.parts)):
            below[picture.parts[:depth]].append(picture)
    finders = {folder: Finder(folder, below) for folder in {path.parent for path in files}}
    tables: list[Parsed] = []
    doubts: list[InputError] = []
    for path, name in files.items():
        meant = bool(_ABOUT_LABELS.search(path.stem)) and path.suffix.lower() not in (".txt", ".json", ".xml")
        try:
            if not path.is_file() or path.suffix.lower() in _UNREAD or path.stat().st_size > _MOST_BYTES:
                raise NoPicturesError(f"{name} cannot be read as a table here. Save it as CSV.")
            table = open_table(path, name, reading, finders[path.parent])
            if "p_value" in table.names:  # what `predict` wrote
                continue
            meant = meant or (table.has_label_name() and len(table.body) > len(pictures) / 10 + 1)
            tables.append(parse(table, reading, finders[path.parent]))
        except NoPicturesError as error:
            if meant and (reading.options.label_column or "").lower() != "none":
                doubts.append(NoPicturesError(f"{error} To use no table, give --label-column none."))
        except InputError as error:
            doubts.append(error)
    if sum(len(table.listing.entries) for table in tables) < len(pictures) / 10:  # notes on a few pictures
        tables = [table for table in tables if table.sure]
    return tables, doubts


def _rows_by_picture(listing: Listing, tables: list[Parsed]) -> dict[Path, Entry]:
    """What the tables say of each picture."""
    known = {entry.path.absolute(): entry.path for entry in listing.entries}
    rows: dict[Path, Entry] = {}
    sources: dict[Path, str] = {}
    for table in tables:
        for row in table.listing.entries:
            if not (path := known.get(row.path) or known.get(row.path.resolve())):
                table.listing.skipped.append((f'{table.shown_as} line {row.line}, "{row.name}"', "no such file"))
                continue
            old, own = rows.get(path, row), row.split or table.split
            if len({old.label, row.label} - {None}) > 1 or len({old.split, own} - {None}) > 1:
                tellers = " and ".join(dict.fromkeys([sources[path], table.shown_as]))
                raise InputError(f'"{row.name}" has two labels or splits in {tellers}. {_WAY_OUT}')
            rows[path], sources[path] = (
                replace(row, label=row.label or old.label, split=own or old.split),
                table.shown_as,
            )
    return rows


def _agreement(pairs: list[tuple[str, str]]) -> tuple[dict[str, str], int]:
    """The folder that each of a table's labels stands for, one to one, and the number of pictures that differ."""
    folder_of: dict[str, str] = {}
    taken, counts = set(), Counter(pairs)
    for (label, folder), _ in counts.most_common():
        if label not in folder_of and folder not in taken:
            folder_of[label] = folder
            taken.add(folder)
    return folder_of, sum(count for (label, folder), count in counts.items() if folder_of.get(label) != folder)


def _relabel(listing: Listing, tables: list[Parsed], classes: set[str], reading: Reading) -> Listing:
    labelled = [table for table in tables if any(entry.label for entry in table.listing.entries)]
    tables = [table for table in labelled if table.sure] or labelled or tables
    names = some((table.shown_as for table in tables), 3)
    splitting = not classes and (reading.options.label_column or "").lower() != "none"
    splitting = splitting and any(entry.split for table in tables for entry in table.listing.entries)
    rows = _rows_by_picture(listing, tables if labelled or splitting else [])
    filed = [(entry, rows[entry.path].label) for entry in listing.entries if entry.path in rows]
    pairs = [(label, entry.label) for entry, label in filed if label and entry.label in classes]
    folder_of, differing = _agreement(pairs)
    sure = all(table.sure for table in tables)
    conventional = sure and all(Path(table.shown_as).stem in _BY_CONVENTION for table in tables)
    if labelled and (reading.options.label_column or (differing and conventional)):
        classes, folder_of = set(), {}
    elif differing:
        doubt = f"The labels in {names} differ from the folder names for {counted(differing, 'picture')}."
        if sure and differing > len(pairs) / 10:
            raise InputError(f"{doubt} {_WAY_OUT}")
        reading.reporter.warn(f"{doubt} The folders decide; to use a table, give it instead of the folder.")
    if classes and all(entry.label in classes for entry, _ in filed):
        reading.reporter.note(f"Taking the classes from the folder names, not from {names}.")
        return listing

    reading.reporter.note(some((table.note for table in tables), 4, "\n"))
    for warning in filter(None, (table.warning for table in tables)):
        reading.reporter.warn(warning)
    used = {table.shown_as for table in tables}
    skipped = [item for item in listing.skipped if item[0] not in used]
    skipped += [item for table in tables for item in table.listing.skipped]
    return Listing(list(_merged(listing, rows, classes, folder_of)), skipped)


def _merged(listing: Listing, rows: dict[Path, Entry], classes: set[str], folder_of: dict[str, str]) -> Iterator[Entry]:
    """A picture that has neither a class folder nor a row stays in the listing, without a label."""
    for entry in listing.entries:
        row = rows.get(entry.path)
        if entry.label in classes:
            yield entry
        elif row and row.label:
            yield replace(entry, label=folder_of.get(row.label, row.label), split=row.split or entry.split)
        else:
            yield replace(entry, label=None, split=entry.split or (row.split if row else None))
