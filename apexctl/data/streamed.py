"""The files to judge, found as they are needed, so that a source of any size takes little memory."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from apexctl.data.buckets import Bucket, Object, is_address
from apexctl.data.files import File
from apexctl.data.frames.video import is_video
from apexctl.data.sources.archive import ARCHIVE_SUFFIXES
from apexctl.data.sources.lookup import Source
from apexctl.data.sources.walk import NOT_AN_IMAGE, has_picture_suffix, is_clutter, reason_not_to_judge
from apexctl.errors import InputError, counted
from apexctl.locations import data_root
from apexctl.progress import Reporter

LARGE_FOLDER = 5000
"""Files, past which a folder is not listed whole before a batch starts."""
_CONTAINERS = (*ARCHIVE_SUFFIXES, ".parquet", ".csv", ".tsv", ".txt", ".json", ".jsonl")
_BARE = re.compile(r"(?!_|readme$|licen[sc]e$|dicomdir$)([^.]+|.*\.\d+)", re.IGNORECASE)  # as DICOM files are named
_NAMES_SHOWN = 5


def files_to_judge(source: Source, reporter: Reporter, *, lazily: bool) -> Iterable[File]:
    """Everything that should get a verdict or an error. A source that holds nothing is refused at once.

    A bucket is always listed as it is judged, and with `lazily` so is a large folder. Any other source gives a list.
    """
    streamed: Iterator[File] = iter(())
    skipped, root = _Skipped(), data_root() / source.address
    if is_address(source.address):
        streamed = _objects(source, skipped, reporter)
    elif lazily and source.benchmark is None and root.is_dir() and any(islice(_walk(root), LARGE_FOLDER, None)):
        streamed = _files(root, source.shown_as, skipped, reporter)
    if first := next(streamed, None):
        return chain([first], streamed)
    if is_address(source.address) and not skipped.containers:
        raise InputError(f"{source.shown_as} holds no images. Check the address.")
    return [File.local(entry.path, entry.name) for entry in source.read_pictures(reporter)]


class _Skipped:
    """Counts what is passed over, and keeps only the first few names."""

    def __init__(self) -> None:
        self.containers = False
        self._counts: Counter[str] = Counter()
        self._names: defaultdict[str, list[str]] = defaultdict(list)

    def add(self, name: str, reason: str) -> None:
        self.containers |= name.lower().endswith(_CONTAINERS)
        self._counts[reason] += 1
        if self._counts[reason] <= _NAMES_SHOWN:
            self._names[reason].append(name)

    def report(self, reporter: Reporter) -> None:
        for reason, count in self._counts.items():
            more = f" and {count - _NAMES_SHOWN:,} more" if count > _NAMES_SHOWN else ""
            reporter.warn(f"Skipped {counted(count, 'item')} ({reason}): {', '.join(self._names[reason])}{more}")


def _objects(source: Source, skipped: _Skipped, reporter: Reporter) -> Iterator[File]:
    bucket, any_found = Bucket(source.address), False

    def file(name: str, found: Object) -> File:
        return File(name, partial(bucket.open, found), lambda: found.stamp, lambda: found.size or 0)

    if lone := bucket.itself():
        if lone.size is None and not has_picture_suffix(bucket.name.partition("?")[0]):
            raise InputError(f"{bucket.name} does not say how long it is. Download it; or if it is live, give rtsp://.")
        skipped.containers = bucket.name.lower().partition("?")[0].endswith(_CONTAINERS)
        yield from () if skipped.containers else [file(source.shown_as, lone)]
        return
    for found in bucket.objects():
        name, last = f"{source.shown_as}/{found.key}", found.key.rpartition("/")[2]
        if any(map(is_clutter, found.key.split("/"))):
            continue
        if has_picture_suffix(last) or is_video(last) or last.lower().endswith(".ts") or _BARE.fullmatch(last):
            any_found = True
            yield file(name, found)
        else:
            skipped.add(name, NOT_AN_IMAGE)
    if any_found or not skipped.containers:
        skipped.report(reporter)


def _files(root: Path, shown_as: str, skipped: _Skipped, reporter: Reporter) -> Iterator[File]:
    any_found = False
    for item in _walk(root):
        path = Path(item)
        name = str(Path(shown_as, *path.parts[len(root.parts) :]))
        if isinstance(item, os.DirEntry) and (reason := reason_not_to_judge(item)):
            skipped.add(name, reason)
        else:
            any_found = True
            yield File.local(path, name)
    if any_found:
        skipped.report(reporter)


def _walk(root: Path) -> Iterator[os.DirEntry[str] | Path]:
    """Every file in the order of the file system, and any folder that is closed. Each real folder is visited once."""
    walked, above = {root.resolve()}, set(root.resolve().parents)
    links: list[Path] = []

    def below(folder: Path, real: Path) -> Iterator[os.DirEntry[str] | Path]:
        try:
            with os.scandir(folder) as items:
                for item in items:
                    if is_clutter(item.name):
                        continue
                    if not (item.is_dir(follow_symlinks=False) or (item.is_symlink() and os.path.isdir(item))):  # noqa: PTH112
                        yield item
                    elif item.is_symlink():
                        links.append(Path(item))
                    elif real / item.name not in walked:
                        yield from below(Path(item), real / item.name)
        except OSError:
            yield folder

    yield from below(root, root.resolve())
    # Links come last, and in one order, so that every process and every launch gives a file the same name.
    while links:
        waiting, links = sorted(links), []
        for link in waiting:
            real = link.resolve()
            if real not in above and walked.isdisjoint((real, *real.parents)):
                walked.add(real)
                yield from below(link, real)
