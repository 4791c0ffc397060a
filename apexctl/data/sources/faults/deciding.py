"""The one place that decides which of a listing's images are faulty."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from apexctl.data.parallel import in_parallel
from apexctl.data.sources.faults.masks import marked
from apexctl.data.sources.faults.words import names_good, sort_names, words_of
from apexctl.data.sources.listing import Entry, Reading, class_name
from apexctl.errors import ImageError, InputError, counted, some

MARKED = "marked by a mask"
"""The fault of an image of which nothing else is known."""
_OF_OBJECTS = re.compile(r"seg|segs|segmentations?|trimaps?")
_NEARLY_ALL = 0.9
_FEW_NAMES = 24


def with_faults(entries: list[Entry], shown_as: str, reading: Reading) -> list[Entry]:
    """The entries, each faulty one with its `fault`: as its source states it, by its names, or else by its mask."""
    found = _by_masks(_by_file_names(_by_names(entries)), shown_as, reading)
    return _merge_good_classes(found) if any(entry.fault for entry in found) else entries


def _folders(entries: Sequence[Entry]) -> list[tuple[str, ...]]:
    """The folders that lead to each image, below those that all of them share."""
    paths = [entry.path.parts[:-1] for entry in entries]
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*set(paths), strict=False))))
    below = {path: tuple(map(class_name, path[shared:])) for path in set(paths)}
    return [below[path] for path in paths]


def faulty_names(entries: Sequence[Entry]) -> dict[str, bool]:
    """For each label and folder name that tells, whether it stands for faulty images."""
    levels: dict[int, set[str]] = defaultdict(set)
    for folders in set(_folders(entries)):
        for depth, name in enumerate(folders):
            levels[depth].add(name)
    return sort_names([*levels.values(), {entry.label for entry in entries if entry.label and not entry.fault}])


def _by_names(entries: list[Entry]) -> list[Entry]:
    """A label can call an image faulty, and so can the innermost of its folders that tells."""
    if not any((faulty := faulty_names(entries)).values()):
        return entries
    found = []
    for entry, folders in zip(entries, _folders(entries), strict=True):
        folder = next((name for name in reversed(folders) if name in faulty), None)
        label = entry.label if entry.label not in folders or folder in (None, entry.label) else None
        fault = next((name for name in (label, folder) if name and faulty.get(name)), None)
        found.append(replace(entry, fault=fault) if fault and not entry.fault else entry)
    return found


def _by_file_names(entries: list[Entry]) -> list[Entry]:
    """Where nothing else tells, files may be named "ok_17" and "ng_18". Both kinds must be there."""
    if any(entry.fault for entry in entries):
        return entries
    patterns = [re.sub(r"\d+", "", entry.path.stem) for entry in entries]
    if len(set(patterns)) > _FEW_NAMES:
        return entries
    names = {pattern: "_".join(words_of(pattern)) for pattern in set(patterns)}
    if set((faulty := sort_names([set(names.values())])).values()) != {True, False}:
        return entries
    named = zip(entries, map(names.__getitem__, patterns), strict=True)
    return [replace(entry, fault=name) if faulty.get(name) else entry for entry, name in named]


def _by_masks(entries: list[Entry], shown_as: str, reading: Reading) -> list[Entry]:
    """Masks mark faults where they set some pictures apart from the rest. Where all have one, they outline objects."""
    masked = [entry for entry in entries if entry.mask and not entry.fault]
    if not masked:
        return entries
    marking = set()
    with reading.reporter.task("Reading masks", len(masked)) as advance:
        for entry, marks in zip(masked, in_parallel(_marks_something, masked), strict=True):
            marking |= {entry} if marks else set()
            advance()
    pool = [entry for entry in entries if not entry.fault and entry.split in ("train", None)]
    pool = pool or [entry for entry in entries if not entry.fault]
    share = sum(entry in marking for entry in pool) / len(pool)
    if len(marking) < len(masked):
        of_faults = share <= _NEARLY_ALL
    else:  # with no blank mask, those without one may merely not have been drawn yet
        words = (word for name in _own_names(masked[0].mask[0], masked[0].path) for word in words_of(name))
        of_faults = share <= 0.5 and not any(map(_OF_OBJECTS.fullmatch, words))
    if of_faults:
        return [replace(entry, fault=MARKED) if entry in marking else entry for entry in entries]
    if reading.purpose != "train":
        return entries
    reading.reporter.warn(
        f"The masks of {counted(len(marking), 'image')} in {shown_as} seem to outline objects, so those images count "
        f"as good: {some((entry.name for entry in masked if entry in marking), 3)}. If the masks mark faults, put "
        'those images in a folder named "bad".'
    )
    return entries


def _own_names(mask: Path, picture: Path) -> set[str]:
    return set(mask.parts) - set(picture.parts)


def _marks_something(entry: Entry) -> bool:
    for path in entry.mask:
        try:
            if marked(path).any():
                return True
        except ImageError as error:
            raise InputError(
                f"The mask {path} says whether {entry.name} is faulty, but {error}. Replace it, or remove both."
            ) from error
    return False


def _merge_good_classes(entries: list[Entry]) -> list[Entry]:
    """Folders that only say "good", or only number the items or days, are not classes.

    If several classes are left, each fault's name starts with its class.
    """
    sizes = Counter(entry.label for entry in entries if entry.label and not entry.fault)
    new: dict[str | None, str | None] = {}
    if good := [label for label in sorted(sizes) if names_good(label)]:
        new = dict.fromkeys(good, max(good, key=sizes.__getitem__))
    mixed = any(entry.fault and entry.label in sizes for entry in entries)
    if mixed and len(sizes) > 1 and len({re.sub(r"\d+", "", label) for label in sizes}) == 1:
        new = dict.fromkeys(sizes)
    classes = {new.get(label, label) for label in sizes}

    def merged(entry: Entry) -> Entry:
        label = new.get(entry.label, entry.label)
        among_others = entry.fault and len(classes) > 1 and label in classes and label != entry.fault
        return replace(entry, label=label, fault=f"{label}/{entry.fault}" if among_others else entry.fault)

    return list(map(merged, entries))
