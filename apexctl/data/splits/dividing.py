"""Dividing a source's images: by the splits that it has, and by carving out those that it lacks."""

from __future__ import annotations

import hashlib
import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from apexctl.data.samples import Sample, by_class, one_of_each, report_depths, shuffled, subset
from apexctl.data.sources.lookup import Source
from apexctl.data.splits.classes import (
    MIN_ONE_CLASS,
    UNLABELLED,
    check_class_sizes,
)
from apexctl.data.splits.leaks import common_pictures, few_copies, mark_copies, report_overlaps, without_repeats
from apexctl.data.splits.reading import read_source
from apexctl.method.statistics.calibration import DEFAULT_RATE, images_needed
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

# With a frozen backbone, a calibration split smaller than this gives way to cross-fitting.
MIN_CALIBRATION = 200
MIN_VALIDATION = images_needed(DEFAULT_RATE)


@dataclass(frozen=True)
class Splits:
    """Each list is in an order that depends only on the images' content."""

    classes: list[str]
    train: list[Sample]
    calibration: list[Sample]
    test: list[Sample]
    left_out: list[Sample]
    faulty: list[Sample] = field(default_factory=list)

    def labels(self, samples: Iterable[Sample]) -> NDArray[np.int64]:
        """Each sample's class index, or -1."""
        index: dict[str | None, int] = {name: label for label, name in enumerate(self.classes)}
        return np.array([index.get(sample.label, -1) for sample in samples], np.int64)

    @property
    def native_size(self) -> int:
        """The short side of a typical training image."""
        return statistics.median_low(sample.short_side for sample in self.train)

    def size_for(self, recipe: Recipe) -> int:
        """The most that an image is decoded at. A small defect needs all the pixels that any training image has."""
        if not recipe.patch_layers:
            return self.native_size
        return max(math.isqrt(sample.short_side * sample.long_side) for sample in self.train)

    def fingerprint(self) -> str:
        """Identifies what the detector learns from: the training and calibration images and their labels."""
        content = [[(s.digest, s.label) for s in part] for part in (self.train, self.calibration)]
        return hashlib.sha256(ascii(content).encode()).hexdigest()[:32]


def make_splits(source: Source, recipe: Recipe, reporter: Reporter) -> Splits:
    """Read a source and split it. A validation split calibrates if there is a test split, and tests if not."""
    classes, given = read_source(source, recipe, reporter)
    validation, test = (given["validation"], given["test"]) if given["test"] else ([], given["validation"])
    pool = given["train"]
    # A benchmark's figures compare with others' only on its own splits, near-copies and all.
    grouping = recipe.near_copies and source.benchmark is None
    if grouping:
        least_share = 1 - recipe.test_fraction - recipe.calibration_fraction
        pool = [sample for group in _capped(pool, recipe, least_share) for sample in group]
        pool, validation, test = mark_copies([pool, validation, test], reporter)
        validation = one_of_each(shuffled(without_repeats(validation, pool, "validation", reporter), "order", 0))
        test = without_repeats(test, pool, "test", reporter)
    common = common_pictures(pool, recipe.labels) if grouping else set()
    if recipe.calibration_fraction and 0 < len(validation) < MIN_VALIDATION:
        reporter.warn(f"The validation split is too small to calibrate on ({len(validation)}), so it is not used.")
        validation = []

    def carve(test_share: float, calibration_share: float) -> tuple[list[Sample], list[Sample], list[Sample]]:
        train, calibration, tested = _carve(pool, recipe, test_share, calibration_share, common)
        return train, one_of_each(calibration) if grouping else calibration, tested

    test_share = 0 if test else recipe.test_fraction
    train, calibration, carved_test = carve(test_share, 0 if validation else recipe.calibration_fraction)
    if recipe.frozen and len(calibration) < MIN_CALIBRATION:
        train, calibration, carved_test = carve(test_share, 0)
    one_class = len(classes) == 1 or not recipe.labels
    if one_class and len(one_of_each(train)) < MIN_ONE_CLASS:
        train, calibration, carved_test = carve(0, 0)  # a verdict matters more than a figure
    calibration = without_repeats(validation, train, "validation", reporter) or calibration
    check_class_sizes(train if recipe.labels else _unlabelled(train), recipe, source.shown_as, reporter)
    if grouping and recipe.frozen and not recipe.patch_layers:  # patches gain from every shift and exposure
        train = few_copies(train, common)
    parts = [train, calibration, test or carved_test]
    if not recipe.labels:
        classes, parts = [UNLABELLED], list(map(_unlabelled, parts))

    splits = Splits(classes, *(shuffled(part, "order", 0) for part in (*parts, given["left-out"], given["faulty"])))
    report_overlaps(splits.train, splits.test, reporter)
    report_depths(splits.train, reporter)
    return splits


def _unlabelled(samples: list[Sample]) -> list[Sample]:
    return [replace(sample, label=UNLABELLED) for sample in samples]


def _capped(samples: list[Sample], recipe: Recipe, training_share: float) -> list[list[Sample]]:
    """Each class's images, no more of them than leaves `per_class` for training."""
    cap = recipe.per_class and math.ceil(recipe.per_class / training_share)
    return [subset(group, cap, recipe.sampling_seed) for group in by_class(samples).values()]


def _carve(
    samples: list[Sample], recipe: Recipe, test: float, calibration: float, common: set[str]
) -> tuple[list[Sample], list[Sample], list[Sample]]:
    """Split each class into training, calibration and test images. Copies stay together; `common` pictures train."""
    groups = _capped(samples, recipe, 1 - test - calibration)
    place = dict.fromkeys(common, 0)
    for group in groups if recipe.labels else [list(chain(*groups))]:
        # Drawn by picture, or one with many copies would nearly always come first.
        drawn = shuffled((replace(sample, digest=sample.picture) for sample in group), "split", recipe.seed)
        pictures = list(dict.fromkeys(sample.picture for sample in drawn if sample.picture not in common))
        tested = min(round(test * len(pictures)), len(pictures) - 1)
        held = min(tested + round(calibration * len(pictures)), len(pictures) - 1)
        for position, picture in enumerate(pictures):
            # An image filed under two classes goes to training if either of them needs it there.
            place[picture] = min(place.get(picture, 2), 2 if position < tested else 1 if position < held else 0)
    return (
        [s for group in groups for s in [s for s in group if place[s.picture] == 0][: recipe.per_class]],
        [s for group in groups for s in group if place[s.picture] == 1],
        [s for group in groups for s in group if place[s.picture] == 2],
    )
