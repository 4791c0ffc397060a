"""Turning what the user typed, a name or a path, into a list of images."""

import difflib
from dataclasses import dataclass, replace
from pathlib import Path

from apexctl.data.benchmarks.catalogue import ALIASES, BENCHMARKS, Benchmark
from apexctl.data.benchmarks.on_disk import local_copy
from apexctl.data.benchmarks.openood import Lists
from apexctl.data.buckets import is_address, without_secrets
from apexctl.data.sources.archive import ARCHIVE_SUFFIXES
from apexctl.data.sources.benchmark import read_benchmark
from apexctl.data.sources.faults.deciding import with_faults
from apexctl.data.sources.faults.parts import holds_one_product
from apexctl.data.sources.fetched import read_bucket
from apexctl.data.sources.listing import Entry, Listing, Reading, ReadOptions, report_skipped
from apexctl.data.sources.readers import read_path
from apexctl.data.sources.sampled import with_frames
from apexctl.data.sources.walk import NOT_AN_IMAGE, is_run
from apexctl.errors import InputError, counted, some
from apexctl.locations import data_root
from apexctl.progress import SILENT, Reporter

_NO_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class Source:
    """`address` finds the source again from any working directory; `shown_as` is what the user typed."""

    address: str
    shown_as: str
    benchmark: Benchmark | None = None
    options: ReadOptions = _NO_OPTIONS

    def is_local(self) -> bool:
        """Whether it can be read without a download."""
        return local_copy(self.benchmark) is not None if self.benchmark else not is_address(self.address)

    def has_parts_layout(self) -> bool:
        """Whether it is one product's folder in MVTec's layout. Only a few folders are looked at."""
        return self.benchmark is None and holds_one_product(data_root() / self.address)

    def listing(self, reporter: Reporter) -> Listing:
        """The images to learn from, and whatever was passed over, which is reported."""
        return self._read(Reading(self.options, reporter, "train"))

    def read(self, reporter: Reporter) -> list[Entry]:
        return self.listing(reporter).entries

    def read_pictures(self, reporter: Reporter) -> list[Entry]:
        """Everything that should get a verdict or an error, whatever its label or split. Masks are left out."""
        return self._read(Reading(self.options, reporter, "predict")).entries

    def read_described(self, reporter: Reporter) -> list[Entry]:
        """The same pictures, each with the label and the fault that the source gives it."""
        pictures = self.read_pictures(reporter)
        described = {entry.path: entry for entry in self._read(Reading(self.options, SILENT, "evaluate")).entries}
        return [
            replace(entry, label=told.label, fault=told.fault) if (told := described.get(entry.path)) else entry
            for entry in pictures
        ]

    def _read(self, reading: Reading) -> Listing:
        with reading.reporter.task(f"Listing {self.shown_as}"):
            if self.benchmark:
                listing = read_benchmark(self.benchmark, self.options, reading.reporter)
            elif is_address(self.address):
                listing = read_bucket(self.address, self.shown_as, reading)
            else:
                listing = read_path(data_root() / self.address, self.shown_as, reading)
        if listing.entries and not self.benchmark and reading.purpose != "predict":
            if not self.options.learn_faulty:  # first, as a frame no longer lies in its video's folder
                listing = Listing(with_faults(listing.entries, self.shown_as, reading), listing.skipped)
            listing = with_frames(listing, reading)
        if not listing.entries:
            raise InputError(f"{self.shown_as} holds no images{_what_instead(listing)}")
        report_skipped(listing.skipped, reading.reporter)
        return listing

    def read_held_out(self, reporter: Reporter) -> list[Entry]:
        """The images to evaluate on: the test split if there is one, else the validation split, else all.

        No faulty image is ever learnt, so those count whatever their split.
        """
        entries = self._read(Reading(self.options, reporter, "evaluate")).entries
        if not (self.benchmark and self.benchmark.all_splits):
            chosen = set(held_out(entries))
            entries = [e for e in entries if e in chosen or (e.fault and not self.options.learn_faulty)]
        self.compare_size(len(entries), self.benchmark.images if self.benchmark else None, reporter)
        return entries

    def compare_size(self, found: int, official: int | None, reporter: Reporter) -> None:
        if official and found != official:
            reporter.note(
                f"This copy of {self.shown_as} has {counted(found, 'image')} where the official set has {official:,}."
            )


def held_out(entries: list[Entry]) -> list[Entry]:
    for split in ("test", "validation"):
        if chosen := [entry for entry in entries if entry.split == split]:
            return chosen
    return entries


def _what_instead(listing: Listing) -> str:
    names = [name if reason == NOT_AN_IMAGE else f"{name} ({reason})" for name, reason in listing.skipped]
    packed = any(name.lower().endswith(ARCHIVE_SUFFIXES) for name in names)
    return (f", only {some(names, 3)}" if names else "") + (". Unpack the archives." if packed else ". Check the path.")


def _same(first: Path, second: Path) -> bool:
    return first.exists() and first.samefile(second)


def find_source(given: str | Path, options: ReadOptions = _NO_OPTIONS) -> Source:
    """An address or an existing path is taken as it is; else it must be a name under the data root, or a benchmark."""
    text = str(given)
    if is_address(text):
        return Source(text.rstrip("/"), without_secrets(text).rstrip("/"), options=options)
    path, under_root = Path(text).expanduser(), data_root() / text
    is_name = text not in ("", "..") and text == path.name
    names_another = is_name and (under_root.exists() or text in BENCHMARKS) and is_run(path)
    if text and path.exists() and not names_another and not (is_name and _same(under_root, path)):
        return Source(str(path.resolve()), text, options=options)
    if is_name:
        name = text if under_root.exists() else ALIASES.get(text.lower(), text.lower())
        if name in BENCHMARKS or under_root.exists():
            return Source(name, name, BENCHMARKS.get(name), options)
        if lists := Lists.of(name):
            return Source(str(lists.path(name, "train").resolve()), name, options=options)
    similar = difflib.get_close_matches(text, BENCHMARKS, 1)
    raise InputError(
        f'"{text}" is not a file, a folder, or a data set under {data_root()}. '
        + (f'Did you mean "{similar[0]}"?' if similar else "Check the path; `apexctl datasets` lists the names.")
    )
