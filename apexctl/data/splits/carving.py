"""Carving calibration and test images out of the training images, class by class and never through a group."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

from apexctl.data.samples import Sample, by_class, one_of_each, shuffled, subset

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

_TRAIN, _CALIBRATION, _TEST = range(3)


def capped(samples: list[Sample], recipe: Recipe, training_share: float) -> list[list[Sample]]:
    """Each class's images, no more of them than leaves `per_class` for training."""
    cap = recipe.per_class and math.ceil(recipe.per_class / training_share)
    return [subset(each, cap, recipe.sampling_seed) for each in by_class(samples).values()]


def carve(
    samples: list[Sample], recipe: Recipe, test: float, calibration: float, common: set[str]
) -> tuple[list[Sample], list[Sample], list[Sample]]:
    """Training, calibration and test images, in about those shares of the pictures. `common` pictures train."""
    classes = capped(samples, recipe, 1 - test - calibration)
    needed = {sample.group for sample in samples if sample.picture in common}
    place = dict.fromkeys(needed, _TRAIN)
    for members in classes if recipe.labels else [list(chain(*classes))]:
        # Drawn by group, or one with many images would nearly always come first.
        drawn = (replace(sample, digest=sample.group) for sample in one_of_each(members) if sample.group not in needed)
        sizes = Counter(sample.digest for sample in shuffled(drawn, "split", recipe.seed))
        for group, wanted in _deal(sizes, test, calibration).items():
            # A group that lies in two classes goes to training if either of them needs it there.
            place[group] = min(place.get(group, _TEST), wanted)
    return (
        [s for members in classes for s in [s for s in members if place[s.group] == _TRAIN][: recipe.per_class]],
        [s for members in classes for s in members if place[s.group] == _CALIBRATION],
        [s for members in classes for s in members if place[s.group] == _TEST],
    )


def _deal(sizes: Counter[str], test: float, calibration: float) -> dict[str, int]:
    """Each group's split. A group is held out if that brings its split nearer to its share, and one always trains."""
    place, left, total = dict.fromkeys(sizes, _TRAIN), len(sizes), sizes.total()
    for split, share in ((_TEST, test), (_CALIBRATION, calibration)):
        room = round(share * total)
        for group, size in sizes.items():
            if place[group] == _TRAIN and size < 2 * room and left > 1:
                place[group], room, left = split, room - size, left - 1
    if round(calibration * total) and _CALIBRATION not in place.values() and left > 1:  # every group was too large
        place[min((group for group in sizes if place[group] == _TRAIN), key=sizes.__getitem__)] = _CALIBRATION
    return place
