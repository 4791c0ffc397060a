"""Masks whose names do not say so: flat drawings that share their number and their size with a photo."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from apexctl.data.sources.faults.masks import FLAT, LOSSLESS, flatness, levels

_T = TypeVar("_T")
_SAMPLED = 5
_MOST_LEVELS = 40
_MOST_NAMESAKES = 50
_TRAILING_WORDS = re.compile(r"(^|[ _.-]+)[^\W\d_]+$|([ _.-]+[^\W\d_][^\W_]*)+$")


def unnamed_masks(files: Sequence[Path]) -> dict[Path, Path | None]:
    """The masks among the files, each with its picture if that can be told."""
    namesakes: dict[str | Path, list[Path]] = defaultdict(list)
    families: dict[tuple[str, str], list[Path]] = defaultdict(list)  # named alike, but for their numbers
    lossless = [file for file in files if file.suffix.lower() in LOSSLESS]
    for file in files if lossless else []:
        namesakes[_key(file)].append(file)
    for file in lossless:
        if 1 < len(namesakes[_key(file)]) <= _MOST_NAMESAKES:
            ending = found[0] if (found := _TRAILING_WORDS.search(file.stem)) else ""
            families[re.sub(r"\d+", "", str(file.parent)), re.sub(r"\d+", "", ending)].append(file)
    drawn = [family for family in families.values() if all(map(_is_drawn, _sample(family)))]
    drawings = {file for family in drawn for file in family}
    masks: dict[Path, Path | None] = {}
    for family in drawn:
        owners = {file: _nearest(file, [p for p in namesakes[_key(file)] if p not in drawings]) for file in family}
        pairs = [(file, owner) for file, owner in owners.items() if owner]
        if 2 * len(pairs) > len(family) and all(_is_photo_for(*pair) for pair in _sample(pairs)):
            masks |= owners
    return masks if any(levels(file).any() for file in masks) else {}  # or they are black frames


def _key(file: Path) -> str | Path:
    """The "12" of "12_outline.png". A file with only a word for a name goes by its folder."""
    return _TRAILING_WORDS.sub("", file.stem).lower() or file.parent


def _sample(items: list[_T]) -> list[_T]:
    return items[:: max(1, len(items) // _SAMPLED)]


def _is_drawn(file: Path) -> bool:
    values = levels(file)
    return flatness(values) > FLAT and values.min() == 0 and len(np.unique(values)) <= _MOST_LEVELS


def _is_photo_for(mask: Path, picture: Path) -> bool:
    values = levels(picture)
    return values.shape == levels(mask).shape and flatness(values) <= FLAT


def _nearest(mask: Path, pictures: list[Path]) -> Path | None:
    """The one that has the most folder names in common with it."""
    shared = [len(set(mask.parent.parts) & set(picture.parent.parts)) for picture in pictures]
    return pictures[shared.index(max(shared))] if shared and shared.count(max(shared)) == 1 else None
