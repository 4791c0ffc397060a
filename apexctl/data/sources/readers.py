"""Reading a path, whichever kind of container it is."""

from pathlib import Path

from apexctl.data.sources.archive import ARCHIVE_SUFFIXES, extract
from apexctl.data.sources.folder import read_folder
from apexctl.data.sources.listing import Entry, Listing
from apexctl.data.sources.parquet import read_parquet
from apexctl.data.sources.table import TABLE_SUFFIXES, read_table
from apexctl.data.unpack_cache import unpacked
from apexctl.progress import Reporter


def read_path(path: Path, shown_as: str, reporter: Reporter) -> Listing:
    """List a folder, archive, table, Parquet file or single image."""
    name = path.name.lower()
    if path.is_dir():
        return _read_directory(path, shown_as, reporter)
    if name.endswith(ARCHIVE_SUFFIXES):
        return _read_directory(unpacked(path, lambda folder: extract(path, folder, reporter)), shown_as, reporter)
    if name.endswith(".parquet"):
        return read_parquet(path, shown_as, reporter)
    if name.endswith(TABLE_SUFFIXES):
        return read_table(path, shown_as)
    return Listing([Entry(path, shown_as)])


def _read_directory(folder: Path, shown_as: str, reporter: Reporter) -> Listing:
    """A folder of images; or else a folder of Parquet files, or one that holds a single archive or CSV."""
    listing = read_folder(folder, shown_as)
    others = [name for name, _ in listing.skipped]
    inner = [name for name in others if name.lower().endswith(".parquet")]
    if len(listing.entries) > 5 * len(inner):  # a data set card may come with a picture or two
        return listing
    if not inner:
        inner = [name for name in others if name.lower().endswith((*ARCHIVE_SUFFIXES, ".csv"))]
        if len(inner) != 1:
            return listing
    parts = [read_path(folder / Path(name).relative_to(shown_as), name, reporter) for name in sorted(inner)]
    return Listing([e for part in parts for e in part.entries], [s for part in parts for s in part.skipped])
