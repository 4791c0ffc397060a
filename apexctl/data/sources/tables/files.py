"""The one rule for finding the files that a table names.

Paths are taken as written, from whichever usual folder has the most of them. If most are not there, each stands for
the picture below the table whose path ends as it does, with or without its suffix.
"""

import filecmp
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from apexctl.data.sources.faults.mask_files import take_masks
from apexctl.data.sources.listing import Split, split_within
from apexctl.data.sources.walk import walk
from apexctl.errors import InputError, some
from apexctl.locations import data_root

_TABLE_FOLDER = re.compile(r"labels?|annotations?|meta(data)?|csvs?|splits?(_csv)?|lists?|exports?", re.IGNORECASE)
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")  # Label Studio puts this before the name of an uploaded file

Ending = tuple[str, ...]


class Wanted(NamedTuple):
    """A cell that names a file, with what its row says that could tell namesakes apart."""

    written: str
    label: str | None = None
    split: Split | None = None


class Found(NamedTuple):
    """A file or None for each cell, and the folder that paths start from.

    If they were found by name, `matched_in` leads from the table's folder to theirs.
    """

    files: list[Path | None]
    base: Path
    matched_in: str | None = None


def _as_written(base: Path, written: str) -> Path | None:
    for spelling in (written, written.replace("\\", "/")):
        for form in ("NFC", "NFD"):
            if os.path.isfile(path := base / unicodedata.normalize(form, spelling)):  # noqa: PTH113
                return path
    return None


def _parts(text: str) -> Ending:
    return tuple(part for part in re.split(r"[/\\]", unicodedata.normalize("NFC", text).lower()) if part != ".")


def _cell_parts(written: str) -> Ending:
    """A server's address may hold the path in its query, or end in a signature."""
    if "://" in written or written.startswith("/data/"):
        written = unquote(written.replace("?d=", "/").partition("?")[0])
    return _parts(written)


def _pictures_in(folder: Path) -> list[Path]:
    take_masks(tree := walk(folder, []), [])
    return tree.all_images()


def probes(cells: Sequence[str]) -> Sequence[str]:
    return cells[:: max(1, len(cells) // 20)]


class Finder:
    """Finds the files of tables in one folder. `below` has the pictures under each folder, if they were walked."""

    def __init__(self, folder: Path, below: Mapping[Ending, list[Path]] | None = None) -> None:
        self.folder = folder.absolute()
        self.scope = self.folder.parent if _TABLE_FOLDER.fullmatch(self.folder.name) else self.folder
        self.below = below

    @cached_property
    def _by_ending(self) -> dict[Ending, list[Path]]:
        scope, index = self.scope.parts, defaultdict(list)
        pictures = _pictures_in(self.scope) if self.below is None else self.below.get(scope, [])
        for path in sorted(pictures, key=str):
            *folders, name = _parts("/".join(path.parts[max(1, len(scope) - 1) :]))
            for last in {name, PurePosixPath(name).stem}:
                for start in range(len(folders) + 1):
                    index[*folders[start:], last].append(path)
        return dict(index)

    def _base(self, cells: Sequence[str]) -> tuple[Path, int]:
        """With its count of the cells. OpenOOD keeps its lists two levels away from its images."""
        near = [self.folder, *self.folder.parents[:2], Path.cwd(), data_root()]
        bases = [base / inner for base in near for inner in ("", "images", "images_classic", "images_largescale")]
        counts = {base: sum(bool(_as_written(base, cell)) for cell in cells) for base in bases if base.is_dir()}
        return max(counts.items(), key=lambda item: item[1])

    def _namesakes(self, cells: Sequence[str]) -> list[list[Path]]:
        """A folder that a cell names must match if it does for any cell: a lost cat/1.jpg is not dog/1.jpg."""
        index, endings = self._by_ending, []
        depths: Counter[Ending] = Counter()
        for cell in cells:
            *folders, name = _cell_parts(cell) or ("",)
            parts = (*folders, name if (name,) in index else _UPLOAD_PREFIX.sub("", name))
            depth = next((depth for depth in range(len(parts), 0, -1) if parts[-depth:] in index), 1)
            depths[parts[:-1]] = max(depths[parts[:-1]], depth)
            endings.append(parts)
        matched = [parts[-depths[parts[:-1]] :] for parts in endings]
        claims = Counter(ending for ending, _ in set(zip(matched, endings, strict=True)))
        return [index.get(ending, []) if claims[ending] == 1 else [] for ending in matched]

    def candidates(self, cells: Sequence[str]) -> list[list[Path]]:
        """What each of a few cells could name."""
        base, count = self._base(cells)
        if 2 * count <= len(cells) and sum(map(bool, namesakes := self._namesakes(cells))) > count:
            return namesakes
        return [[path] if (path := _as_written(base, cell)) else [] for cell in cells]

    def as_written(self, cells: Sequence[str]) -> list[Path | None]:
        """The file that each cell gives the path of, if it is there."""
        base = self._base(probes([cell for cell in cells if cell]))[0]
        return [_as_written(base, cell) if cell else None for cell in cells]

    def find(self, wanted: Sequence[Wanted], shown_as: str) -> Found:
        cells = [row.written for row in wanted]
        base, count = self._base(probes(cells))
        written = Found([_as_written(base, cell) for cell in cells], base)
        if 2 * count > len(probes(cells)):
            return written
        namesakes = self._namesakes(cells)
        if sum(map(bool, namesakes)) <= sum(map(bool, written.files)):
            return written
        narrowed = [self._narrow(paths, row) for paths, row in zip(namesakes, wanted, strict=True)]
        held = Counter(folder for paths in narrowed for folder in {path.parent for path in paths})
        total = sum(map(bool, narrowed))
        files = [
            _only([path for path in paths if held[path.parent] == total] or paths, cell, shown_as)
            for paths, cell in zip(narrowed, cells, strict=True)
        ]
        common = os.path.commonpath([file.parent for file in files if file])
        return Found(files, self.folder, os.path.relpath(common, self.folder))

    def _narrow(self, paths: list[Path], row: Wanted) -> list[Path]:
        """Of several namesakes, those in a folder named after the row's split, and then after its label."""
        if len(paths) > 1:
            folders = {path: path.parts[len(self.scope.parts) : -1] for path in paths}
            splits = {path: [split_within(name)[0] for name in names] for path, names in folders.items()}
            paths = [path for path in paths if row.split and row.split in splits[path]] or paths
            paths = [path for path in paths if row.label in folders[path]] or paths
        return paths


def _only(paths: list[Path], cell: str, shown_as: str) -> Path | None:
    if all(filecmp.cmp(paths[0], other, shallow=False) for other in paths[1:]):
        return paths[0] if paths else None
    raise InputError(
        f'"{cell}" in {shown_as} could be {some(map(str, paths), 3, " or ")}. '
        "Put the table in the folder that it describes, or write the paths in full."
    )
