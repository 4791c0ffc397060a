"""Telling a folder's masks from its pictures, and finding the picture of each."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from apexctl.data.parallel import in_parallel
from apexctl.data.sources.faults.masks import LOSSLESS, looks_like_mask
from apexctl.data.sources.faults.parts import GROUND_TRUTH, good_name
from apexctl.data.sources.faults.unnamed_masks import unnamed_masks
from apexctl.data.sources.faults.words import names_good, sort_names, words_of
from apexctl.data.sources.listing import split_named, split_within
from apexctl.data.sources.walk import Folder

_MASK_WORD = (
    "masks?|masken?|masques?|mascaras?|gt|ground[ _-]?truths?|truths?|labels?|label[ _-]?ids|lbl|ann|anno|annot"
    "|annotations?|seg|segs|segmentations?|trimaps?|targets?"
)
_IMAGE_WORD = "images?|imgs?|rgb|raw|orig|original|input"
_MASK_FOLDER = re.compile(rf"((train|val|test)[ _-])?({_MASK_WORD}|xyz)", re.IGNORECASE)
_IMAGE_FOLDER = re.compile(r"((train|val|test)[ _-]|jpeg)?(images?|imgs?|rgb)", re.IGNORECASE)
_PLAINLY_A_MASK = re.compile(r".+[ _.-](mask|gt|seg|segmentation)([ _-]?\d+)?", re.IGNORECASE)
_SAMPLED = 5

Masks = dict[Path, list[Path]]
"""The files that make up each picture's mask."""
Skipped = list[tuple[Path, str]]


def _without(word: str, stem: str) -> str:
    """A stem in lower case, less that word at its start, or at its end along with any number after it."""
    lower = stem.lower()
    return re.sub(rf"^({word})([ _.-]+|(?=\d))|([ _.-]+|(?<=\d))({word})([ _-]?\d+)?$", "", lower, count=1)


def _keys(picture: Path) -> set[str]:
    """What the name of its mask may start from."""
    return {picture.stem.lower(), picture.name.lower(), _without(_IMAGE_WORD, picture.stem)}


def _mentions_masks(name: str) -> bool:
    return any(re.fullmatch(f"{_MASK_WORD}|xyz", word) for word in words_of(name))


def take_masks(tree: Folder, skipped: Skipped, *, to_judge: bool = False) -> Masks:
    """Take the masks out of `tree`, and give each picture's. With `to_judge`, whatever may be a picture stays."""
    masks: Masks = defaultdict(list)
    pictures = _Pictures(tree)
    for candidate in _mask_folders(tree, in_product=False):
        folder, files = candidate.folder, candidate.folder.all_images()
        owners = {file: owner for file in files if (owner := pictures.owner(file, folder.path))}
        if candidate.certain:
            taken = set(files)
        elif to_judge:
            taken = _mask_like(owners)
        else:
            sample = files[:: max(1, len(files) // _SAMPLED)]
            signs = (candidate.placed, 2 * len(owners) >= len(files), 2 * len(_mask_like(sample)) > len(sample))
            taken = set(files) if sum(signs) >= 2 else set()
        for file in filter(taken.__contains__, owners):
            masks[owners[file]] += [file] if folder.path.name.lower() != "xyz" else []  # a point cloud
        for inner in folder.all_folders():
            inner.images = [file for file in inner.images if file not in taken]
        if not folder.all_images() and (taken or candidate.placed):
            candidate.parent.children = [child for child in candidate.parent.children if child is not folder]
        skipped += [(folder.path, "a folder of masks")] if taken and not candidate.expected else []

    for folder in tree.all_folders():
        owners = _masks_beside(folder.images, to_judge)
        for file, owner in owners.items():
            masks[owner].append(file)
        skipped += [(file, "a mask beside its picture") for file in owners]
        folder.images = [image for image in folder.images if image not in owners]

    unnamed = {} if to_judge else unnamed_masks(tree.all_images())
    for file, owner in unnamed.items():
        skipped.append((file, "drawn like a mask, and named after a picture"))
        if owner:
            masks[owner].append(file)
    _remove(tree, set(unnamed))
    return masks


def _remove(folder: Folder, files: set[Path]) -> bool:
    """Take the files out, with the folders that held nothing else. True if that empties this one."""
    if not files or not (folder.images or folder.children):
        return False
    folder.images = [image for image in folder.images if image not in files]
    folder.children = [child for child in folder.children if not _remove(child, files)]
    return not (folder.images or folder.children)


def _mask_like(files: Iterable[Path]) -> set[Path]:
    files = list(files)
    return (
        {file for file, like in zip(files, in_parallel(looks_like_mask, files), strict=True) if like}
        if files
        else set()
    )


def _masks_beside(files: list[Path], to_judge: bool) -> dict[Path, Path]:
    """Each mask among one folder's files, with its picture: x_mask.png of x.png, or x.png of x.jpg."""
    if len({file.suffix for file in files}) < 2 and not re.search(_MASK_WORD, " ".join(f.stem for f in files).lower()):
        return {}
    stems = {file: _without(_MASK_WORD, file.stem) for file in files}
    named = [file for file in files if stems[file] != file.stem.lower()]
    plain = sorted(set(files) - set(named), key=lambda file: (file.suffix.lower() not in LOSSLESS, file))
    by_key = {key: file for file in plain for key in _keys(file)} if named else {}
    by_stem = {file.stem: file for file in plain}
    owners = {file: by_key[stems[file]] for file in named if stems[file] in by_key}
    # A lone "face_mask" beside "face" may well be a picture.
    sure = {file for file in owners if _PLAINLY_A_MASK.fullmatch(file.stem)}
    sure = sure if 3 * len(sure) >= len(files) and not to_judge else set()
    sure |= _mask_like(owners.keys() - sure)

    twins = {f: by_stem[f.stem] for f in plain if by_stem[f.stem] != f and f.suffix.lower() in LOSSLESS}
    like = _mask_like(twins)
    drawings = _mask_like(twins[file] for file in like)
    sure |= {file for file in like if twins[file] not in drawings}
    return {file: owner for file, owner in (owners | twins).items() if file in sure}


@dataclass(frozen=True)
class _Candidate:
    """A folder that is named as one of masks.

    It is `placed` as one too if it lies beside "images" or the splits: "mask" beside "no_mask" is a class. It is
    `certain` if a product's layout gives it no other use, and `expected` if nobody need be told of it.
    """

    folder: Folder
    parent: Folder
    placed: bool
    certain: bool
    expected: bool


def _mask_folders(parent: Folder, in_product: bool) -> list[_Candidate]:
    names = [child.path.name for child in parent.children]
    in_product = in_product or (any(map(split_named, names)) and bool(good_name(parent.path)))
    beside_images = any(map(_IMAGE_FOLDER.fullmatch, names)) or sum(bool(split_named(name)) for name in names) > 1
    among_parts = any(split_named(name) or names_good(name) for name in names)
    found = []
    for child, name in zip(parent.children, names, strict=True):
        if not _mentions_masks(name):
            found += _mask_folders(child, in_product)
            continue
        inner = {each.path.name for each in child.children}
        mirrors = bool(inner) and not child.images and inner <= set(names)
        truth = bool(GROUND_TRUTH.fullmatch(name))
        placed = bool(_MASK_FOLDER.fullmatch(name)) and (beside_images or mirrors or (truth and among_parts))
        certain = placed and (name.lower() == "xyz" or (truth and in_product))
        # It may be a wrapper such as "segmentation_data", with the pictures and the real folder of masks inside.
        below = [] if placed else _mask_folders(child, in_product)
        found += below or [_Candidate(child, parent, placed, certain, certain and truth)]
    return found


class _Pictures:
    """Finds the picture that a file in a folder of masks belongs to."""

    def __init__(self, tree: Folder) -> None:
        self._tree = tree
        self._depth = len(tree.path.parts)

    @cached_property
    def _index(self) -> dict[tuple[tuple[str, ...], str], list[Path]]:
        """The pictures by each folder above them, and each of their keys."""
        index = defaultdict(list)
        apart = {file for each in _mask_folders(self._tree, False) for file in each.folder.all_images()}
        for picture in (file for file in self._tree.all_images() if file not in apart):
            for key in _keys(picture):
                for depth in range(self._depth, len(picture.parts)):
                    index[picture.parts[:depth], key].append(picture)
        return index

    def owner(self, mask: Path, folder: Path) -> Path | None:
        """The picture that it is named after; or else the one that its own folder is named after, as in MVTec LOCO."""
        inner = [name for name in mask.parts[len(folder.parts) : -1] if not _mentions_masks(name)]
        readings = [(mask.stem.lower(), inner), (_without(_MASK_WORD, mask.stem), inner)]
        readings += [(inner[-1].lower(), inner[:-1])] if inner else []
        for depth in range(len(folder.parts) - 1, self._depth - 1, -1):
            for key, below in readings:
                namesakes = self._index.get((folder.parts[:depth], key), [])
                if fitting := [path for path in namesakes if _names(below) <= _names(path.parts[depth:-1])]:
                    return _likeliest(fitting, depth, folder.name)
        return None


def _names(folders: Iterable[str]) -> set[str]:
    return {split_named(name) or name.lower() for name in folders}


def _likeliest(namesakes: list[Path], depth: int, mask_folder: str) -> Path | None:
    """Folders often number their pictures alike. Masks are for the split that they name, and for faulty pictures."""
    if len(namesakes) == 1:
        return namesakes[0]
    faulty, split = (
        sort_names([{name for path in namesakes for name in path.parts[depth:-1]}]),
        split_within(mask_folder)[0],
    )

    def fitness(path: Path) -> tuple[bool, bool, bool, bool]:
        folders = path.parts[depth:-1]
        splits = {split_within(name)[0] for name in folders}
        named = any(faulty.get(name) for name in folders)
        return bool(split) and split in splits, named, not any(map(names_good, folders)), "train" not in splits

    best = max(map(fitness, namesakes))
    fittest = [path for path in namesakes if fitness(path) == best]
    return fittest[0] if len(fittest) == 1 else None
