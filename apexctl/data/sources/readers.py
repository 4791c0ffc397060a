"""Reading a path, whichever kind of container it is."""

from pathlib import Path

from apexctl.data.sources.archive import ARCHIVE_SUFFIXES, extract
from apexctl.data.sources.folder import read_folder
from apexctl.data.sources.listing import Entry, Listing, Reading
from apexctl.data.sources.parquet import read_parquet
from apexctl.data.sources.sampled import takes_frames
from apexctl.data.sources.tables.beside import group_from_tables, label_from_tables
from apexctl.data.sources.tables.formats import RECORD_SUFFIXES, TEXT_SUFFIXES, NoPicturesError
from apexctl.data.sources.tables.read import read_table
from apexctl.data.sources.walk import VIDEO
from apexctl.data.unpack_cache import unpacked


def read_path(path: Path, shown_as: str, reading: Reading) -> Listing:
    """List a folder, archive, table, Parquet file or single image."""
    name = path.name.lower()
    if path.is_dir():
        return _read_directory(path, shown_as, reading)
    if name.endswith(ARCHIVE_SUFFIXES):
        folder = unpacked(path, lambda folder: extract(path, folder, reading.reporter))
        return _read_directory(folder, shown_as, reading)
    if name.endswith(".parquet"):
        return read_parquet(path, shown_as, reading)
    if name.endswith(TEXT_SUFFIXES + RECORD_SUFFIXES):
        try:
            return read_table(path, shown_as, reading)
        except NoPicturesError:
            # A shell's * brings sidecars along, which should not stop the pictures from being judged.
            if reading.purpose != "predict" or name.endswith(TEXT_SUFFIXES):
                raise
    return Listing([Entry(path, shown_as)])


def _read_directory(folder: Path, shown_as: str, reading: Reading) -> Listing:
    """A folder of images; or else a folder of Parquet files, or one that holds a single archive or CSV."""
    listing = read_folder(folder, shown_as, to_judge=reading.purpose == "predict")
    if takes_frames(sum(reason == VIDEO for _, reason in listing.skipped), len(listing.entries), reading):
        listing = read_folder(folder, shown_as, videos=True)
    others = [name for name, _ in listing.skipped]
    inner = [name for name in others if name.lower().endswith(".parquet") and Path(name).stem != "metadata"]
    if len(listing.entries) > 5 * len(inner):  # a data set card may come with a picture or two
        if reading.purpose not in ("train", "evaluate"):
            return listing
        labelled = label_from_tables(listing, folder, shown_as, reading)
        grouped = reading.options.group_column
        return group_from_tables(labelled, listing, folder, shown_as, reading) if grouped else labelled
    if not inner:
        inner = [name for name in others if name.lower().endswith((*ARCHIVE_SUFFIXES, ".csv"))]
        if len(inner) != 1:
            return listing
    parts = [read_path(folder / Path(name).relative_to(shown_as), name, reading) for name in sorted(inner)]
    return Listing([e for part in parts for e in part.entries], [s for part in parts for s in part.skipped])
