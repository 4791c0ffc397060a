"""Choosing the training, calibration and test images of a source."""

import difflib
import hashlib
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from apexctl.data.samples import Sample, by_class, identify, shuffled, subset
from apexctl.data.sources.listing import Entry, class_name, report_skipped
from apexctl.data.sources.lookup import Source, held_out
from apexctl.errors import InputError, counted, some
from apexctl.progress import Reporter
from apexctl.recipe import Recipe

# With a frozen backbone, a calibration split smaller than this gives way to cross-fitting.
MIN_CALIBRATION = 200
MIN_VALIDATION = 19  # fewer images could flag nothing at the default false-alarm rate


@dataclass(frozen=True)
class Splits:
    """Each list is in an order that depends only on the images' content."""

    classes: list[str]
    train: list[Sample]
    calibration: list[Sample]
    test: list[Sample]
    left_out: list[Sample]

    def labels(self, samples: Iterable[Sample]) -> Tensor:
        """Each sample's class index, or -1."""
        index: dict[str | None, int] = {name: label for label, name in enumerate(self.classes)}
        return torch.tensor([index.get(sample.label, -1) for sample in samples], dtype=torch.int64)

    @property
    def native_size(self) -> int:
        """The short side of a typical training image."""
        return statistics.median_low(sample.short_side for sample in self.train)

    def fingerprint(self) -> str:
        """Identifies what the detector learns from: the training and calibration images and their labels."""
        content = [[(s.digest, s.label) for s in part] for part in (self.train, self.calibration)]
        return hashlib.sha256(ascii(content).encode()).hexdigest()[:32]


def _sorted_classes(names: Iterable[str | None]) -> list[str]:
    found = sorted({name for name in names if name is not None})
    return sorted(found, key=int) if all(name.isdecimal() for name in found) else found


def _choose_classes(present: list[str], recipe: Recipe, shown_as: str) -> tuple[list[str], list[str]]:
    """The classes to train on, and those left out."""
    wanted, unwanted = ({class_name(name) for name in names} for names in (recipe.classes, recipe.leave_out))
    for name in sorted((wanted | unwanted) - set(present)):
        similar = difflib.get_close_matches(name, present, 1)
        hint = f'Did you mean "{similar[0]}"?' if similar else f"Its classes are {some(present, 10)}."
        raise InputError(f'{shown_as} has no class "{name}". {hint}')
    return [name for name in present if name in (wanted or present) and name not in unwanted], sorted(unwanted)


def _require_two(classes: list[str], shown_as: str, narrowed: bool) -> None:
    if len(classes) < 2:
        found = f'one class, "{classes[0]}"' if classes else "no labelled images"
        fix = "Put each class in a folder of its own, or give a CSV of paths and labels."
        fix = "Keep more with --classes and --leave-out." if narrowed else fix
        raise InputError(f"{shown_as} has {found}; training needs at least two classes. {fix}")


def _carve(
    samples: list[Sample], recipe: Recipe, test: float, calibration: float
) -> tuple[list[Sample], list[Sample], list[Sample]]:
    """Split each class into training, calibration and test images. Copies of an image stay together."""
    cap = recipe.per_class and math.ceil(recipe.per_class / (1 - test - calibration))
    groups = [subset(group, cap, recipe.sampling_seed) for group in by_class(samples).values()]
    place: dict[str, int] = {}
    for group in groups:
        digests = list(dict.fromkeys(sample.digest for sample in shuffled(group, "split", recipe.seed)))
        tested = min(round(test * len(digests)), len(digests) - 1)
        held = min(tested + round(calibration * len(digests)), len(digests) - 1)
        for position, digest in enumerate(digests):
            # An image filed under two classes goes to training if either of them needs it there.
            place[digest] = min(place.get(digest, 2), 2 if position < tested else 1 if position < held else 0)
    return (
        [s for group in groups for s in [s for s in group if place[s.digest] == 0][: recipe.per_class]],
        [s for group in groups for s in group if place[s.digest] == 1],
        [s for group in groups for s in group if place[s.digest] == 2],
    )


def make_splits(source: Source, recipe: Recipe, reporter: Reporter) -> Splits:
    """Read a source and split it. A validation split calibrates if there is a test split, and tests if not."""
    entries = source.read(reporter)
    if not any(entry.split in ("train", None) for entry in entries):
        reporter.warn(f"{source.shown_as} has no training split, so all of its images are split afresh.")
        entries = [replace(entry, split=None) for entry in entries]
    training = [entry for entry in entries if entry.split in ("train", None)]
    source.compare_size(len(training), source.benchmark.training_images if source.benchmark else None, reporter)
    present = _sorted_classes(entry.label for entry in training)
    classes, left_out = _choose_classes(present, recipe, source.shown_as)
    _require_two(classes, source.shown_as, narrowed=classes != present)
    _report_unusable(entries, set(present), reporter)
    _check_depth(training, reporter)

    kept, unseen = set(classes), set(left_out)
    used = [entry for entry in entries if entry.label in kept]
    used += [replace(e, split="test") for e in held_out([e for e in entries if e.label in unseen])]
    given: dict[str, list[Sample]] = {"train": [], "validation": [], "test": [], "left-out": []}
    for entry, sample in zip(used, identify(used, reporter, decode=True), strict=True):
        if sample:
            given["left-out" if entry.label in unseen else entry.split or "train"].append(sample)

    readable = _sorted_classes(sample.label for sample in given["train"])
    report_skipped(((name, "a class with no readable image") for name in classes if name not in readable), reporter)
    _require_two(readable, source.shown_as, narrowed=False)
    kept = set(readable)
    validation, test = ([s for s in given[split] if s.label in kept] for split in ("validation", "test"))
    calibration, test = (validation, test) if test else ([], validation)
    if recipe.calibration_fraction and 0 < len(calibration) < MIN_VALIDATION:
        reporter.warn(f"The validation split is too small to calibrate on ({len(calibration)}), so it is not used.")
        calibration = []

    test_share = 0 if test else recipe.test_fraction
    calibration_share = 0 if calibration else recipe.calibration_fraction
    train, carved_calibration, carved_test = _carve(given["train"], recipe, test_share, calibration_share)
    if recipe.frozen and calibration_share and len(carved_calibration) < MIN_CALIBRATION:
        train, carved_calibration, carved_test = _carve(given["train"], recipe, test_share, 0)
    test = test or carved_test
    calibration = _check_copies(train, calibration or carved_calibration, test, reporter)
    return Splits(readable, *(shuffled(part, "order", 0) for part in (train, calibration, test, given["left-out"])))


def _report_unusable(entries: Sequence[Entry], present: set[str], reporter: Reporter) -> None:
    report_skipped(((entry.where, "no class") for entry in entries if entry.label is None), reporter)
    extra = _sorted_classes(entry.label for entry in entries if entry.label not in present)
    report_skipped(((name, "a class with no training images") for name in extra), reporter)


def _check_depth(training: Sequence[Entry], reporter: Reporter) -> None:
    """Splits under unfamiliar names look like classes that all hold the same folders."""
    inner = defaultdict(set)
    for entry in training:
        if entry.label == entry.path.parent.parent.name:
            inner[entry.label].add(entry.path.parent.name)
    if len(inner) > 1 and len(shared := set.intersection(*inner.values())) > 1:
        reporter.warn(
            f"Taking {some(sorted(inner))} as the classes, though each holds the folders {some(sorted(shared))}. "
            "If they are splits, name them train, val and test."
        )


def _check_copies(
    train: list[Sample], calibration: list[Sample], test: list[Sample], reporter: Reporter
) -> list[Sample]:
    """Warn about images that are in two places, and return the calibration images that training does not see."""
    labels = {sample.digest: sample.label for sample in train}
    if copies := [sample.name for sample in test if sample.digest in labels]:
        reporter.warn(
            f"The training and test splits share {counted(len(copies), 'image')}, which flatters the test figures: "
            f"{some(copies, 3)}"
        )
    if conflicts := [sample.name for sample in train if labels[sample.digest] != sample.label]:
        reporter.warn(f"Found {counted(len(conflicts), 'training image')} in two classes: {some(conflicts, 3)}")
    report_skipped(((s.name, "in both training and validation") for s in calibration if s.digest in labels), reporter)
    return [sample for sample in calibration if sample.digest not in labels]
