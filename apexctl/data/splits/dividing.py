"""Dividing a source's images: by the splits that it has, and by carving out those that it lacks."""

from __future__ import annotations

import hashlib
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from apexctl.data.images.blank import find_blank
from apexctl.data.near_copies.thumbnails import read_thumbnails
from apexctl.data.samples import Sample, one_of_each, report_depths, shuffled
from apexctl.data.sources.lookup import Source
from apexctl.data.splits.carving import capped, carve
from apexctl.data.splits.classes import (
    MIN_ONE_CLASS,
    UNLABELLED,
    check_class_sizes,
)
from apexctl.data.splits.grouping import GroupedBy, mark_groups
from apexctl.data.splits.groups import GroupRule
from apexctl.data.splits.leaks import common_pictures, few_copies, mark_copies, report_overlaps, without_repeats
from apexctl.data.splits.reading import read_source
from apexctl.method.statistics.calibration import DEFAULT_RATE, images_needed
from apexctl.method.statistics.outliers import few_of
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

# Where it can, a calibration split of fewer groups than this gives way to cross-fitting.
MIN_CALIBRATION = 200
MIN_VALIDATION = images_needed(DEFAULT_RATE)


@dataclass(frozen=True)
class Splits:
    """Each list is in an order that depends only on the images' content. `blank` frames are in no split."""

    classes: list[str]
    train: list[Sample]
    calibration: list[Sample]
    test: list[Sample]
    left_out: list[Sample]
    faulty: list[Sample] = field(default_factory=list)
    blank: list[Sample] = field(default_factory=list)
    grouped_by: GroupedBy = "content"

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
        if not recipe.needs_detail:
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
    pool, rule = given["train"], GroupRule.parse(recipe.group_by)
    # A benchmark's figures compare with others' only on its own splits, near-copies and all.
    is_own = source.benchmark is None
    merging, screening = is_own and recipe.near_copies, is_own and recipe.set_aside
    looking = screening or (is_own and rule.kind == "auto")
    if merging or looking:
        pool = list(chain(*capped(pool, recipe, 1 - recipe.test_fraction - recipe.calibration_fraction)))
    thumbnails = dict(zip(*read_thumbnails([*pool, *validation, *test], reporter), strict=True)) if looking else {}
    blank = _blank([*pool, *validation, *test], thumbnails, recipe) if screening else set()
    pool, validation, test = ([s for s in part if s not in blank] for part in (pool, validation, test))
    if merging:
        pool, validation, test = mark_copies([pool, validation, test], reporter)
        validation = one_of_each(shuffled(without_repeats(validation, pool, "validation", reporter), "order", 0))
        test = without_repeats(test, pool, "test", reporter)
    common = common_pictures(pool, recipe.labels) if merging else set()
    grouped_by, pool, validation, test = mark_groups(
        [pool, validation, test], rule, thumbnails, common, recipe.labels and len(classes) > 1, reporter
    )
    if recipe.calibration_fraction and 0 < len(validation) < MIN_VALIDATION:
        reporter.warn(f"The validation split is too small to calibrate on ({len(validation)}), so it is not used.")
        validation = []

    shares = (0 if test else recipe.test_fraction, 0 if validation else recipe.calibration_fraction)
    train, calibration, carved_test = _divide(pool, recipe, *shares, common)
    calibration = one_of_each(calibration) if merging else calibration
    calibration = without_repeats(validation, train, "validation", reporter) or calibration
    check_class_sizes(train if recipe.labels else _unlabelled(train), recipe, source.shown_as, reporter)
    if merging and recipe.can_cross_fit and not recipe.needs_detail:
        train = few_copies(train, common)
    parts = [train, calibration, test or carved_test]
    if not recipe.labels:
        classes, parts = [UNLABELLED], list(map(_unlabelled, parts))

    parts += [given["left-out"], given["faulty"]]
    train, calibration, test, left_out, faulty = (shuffled(part, "order", 0) for part in parts)
    by_name = sorted(blank, key=lambda sample: sample.name)
    splits = Splits(classes, train, calibration, test, left_out, faulty, by_name, grouped_by)
    report_overlaps(splits.train, splits.test, reporter)
    report_depths(splits.train, reporter)
    return splits


def _divide(
    pool: list[Sample], recipe: Recipe, test: float, calibration: float, common: set[str]
) -> tuple[list[Sample], list[Sample], list[Sample]]:
    """Training, calibration and test images in those shares, unless the source is too small to spare them."""
    train, held, tested = carve(pool, recipe, test, calibration, common)
    independent = {sample.group for sample in held} if any(s.original or s.group_id for s in held) else held
    if recipe.can_cross_fit and len(independent) < MIN_CALIBRATION:
        train, held, tested = carve(pool, recipe, test, 0, common)
    one_class = not recipe.labels or len({sample.label for sample in pool}) == 1
    if one_class and len(one_of_each(train)) < MIN_ONE_CLASS + recipe.set_aside * few_of(len(train)):
        return carve(pool, recipe, 0, 0, common)  # a verdict matters more than a figure
    return train, held, tested


def _unlabelled(samples: list[Sample]) -> list[Sample]:
    return [replace(sample, label=UNLABELLED) for sample in samples]


def _blank(samples: Sequence[Sample], thumbnails: Mapping[str, ArrayLike], recipe: Recipe) -> set[Sample]:
    seen = [sample for sample in samples if sample.digest in thumbnails]
    labels = [sample.label for sample in seen] if recipe.labels else None
    return {seen[index] for index in find_blank([thumbnails[sample.digest] for sample in seen], labels)}
