"""What the tables among a folder's pictures add about faults, masks and splits."""

from dataclasses import replace
from pathlib import Path

from apexctl.data.sources.faults.deciding import faulty_names
from apexctl.data.sources.faults.words import sort_names
from apexctl.data.sources.listing import Entry, Listing, Reading, Split
from apexctl.data.sources.tables.read import Parsed


def with_stated_faults(listing: Listing, tables: list[Parsed]) -> Listing:
    """The listing with the faults and masks that any table gives its pictures, whatever decides their labels."""
    told: dict[Path, Entry] = {}
    for row in (row for table in tables for row in table.listing.entries if row.fault or row.mask):
        old = told.get(path := row.path.resolve(), row)
        told[path] = replace(row, fault=old.fault or row.fault, mask=old.mask or row.mask)
    masks = {mask.resolve() for row in told.values() for mask in row.mask}
    entries = []
    for entry in listing.entries if told else []:
        if (path := entry.path.resolve()) not in masks:
            row = told.get(path, entry)
            entries.append(replace(entry, fault=entry.fault or row.fault, mask=row.mask or entry.mask))
    return Listing(entries, listing.skipped) if told else listing


def has_sorted_folders(listing: Listing, reading: Reading) -> bool:
    """Whether the folders sort good pictures from faulty ones, and the user has not said otherwise."""
    by_choice = reading.options.learn_faulty or reading.options.label_column
    return not by_choice and set(faulty_names(listing.entries).values()) == {True, False}


def beside_sorted_folders(listing: Listing, tables: list[Parsed], reading: Reading) -> Listing:
    """Beside sorted folders, tables add splits and kinds of fault. VisA has several: one splits for good parts only."""
    faults: dict[Path, str] = {}
    choices: list[tuple[str, dict[Path, Split]]] = []
    for table in tables:
        faulty = sort_names([{row.label for row in table.listing.entries if row.label}])
        rows = {row.path.resolve(): row for row in table.listing.entries}
        own = {path: row.label for path, row in rows.items() if row.label and faulty.get(row.label)}
        faults = faults | own if len(set(own.values())) > 1 else own | faults
        splits = {path: split for path, row in rows.items() if (split := row.split or table.split)}
        if splits and not any(splits.get(path) == "train" for path in own):
            choices.insert(0, (table.shown_as, splits))
        elif splits:
            choices.append((table.shown_as, splits))
    chosen: dict[Path, Split] = {}
    for name, splits in choices:
        if all(chosen.get(path, split) == split for path, split in splits.items()):
            chosen |= splits
            reading.reporter.note(f"Taking the splits from {name}, and the classes from the folder names.")
        else:
            reading.reporter.warn(f"Passing over the splits in {name}, which differ. To use them, give that table.")
    entries = [
        replace(entry, split=entry.split or chosen.get(path), fault=entry.fault or faults.get(path))
        for entry in listing.entries
        for path in [entry.path.resolve()]
    ]
    used = {table.shown_as for table in tables}
    return Listing(entries, [item for item in listing.skipped if item[0] not in used])
