"""Which classes a source is trained on, and what is wrong with them."""

from __future__ import annotations

import difflib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import Entry, class_name, report_skipped
from apexctl.errors import InputError, counted, some
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

UNLABELLED = "known"
"""The name of the one class of a set with no labels."""
MIN_ONE_CLASS = 20
_MIN_PARTS = 5  # each has hundreds of patches, so a few give scores and maps
_TINY_CLASS = 5


def sorted_classes(names: Iterable[str | None]) -> list[str]:
    found = sorted({name for name in names if name is not None})
    return sorted(found, key=int) if all(name.isdecimal() for name in found) else found


def choose_classes(present: list[str], recipe: Recipe, shown_as: str) -> tuple[list[str], list[str]]:
    """The classes to train on, and those left out."""
    wanted, unwanted = ({class_name(name) for name in names} for names in (recipe.classes, recipe.leave_out))
    for name in sorted((wanted | unwanted) - set(present)):
        similar = difflib.get_close_matches(name, present, 1)
        hint = f'Did you mean "{similar[0]}"?' if similar else f"Its classes are {some(present, 10)}."
        raise InputError(f'{shown_as} has no class "{name}". {hint}')
    return [name for name in present if name in (wanted or present) and name not in unwanted], sorted(unwanted)


def name_unlabelled(entries: list[Entry], recipe: Recipe, shown_as: str) -> list[Entry]:
    """Images with no label are a class if they are all there is to train on, or if labels do not count."""
    labels = Counter(entry.label for entry in entries if entry.split in ("train", None))
    loose = labels.pop(None, 0)
    if not labels or not recipe.labels:
        return [entry if entry.label else replace(entry, label=UNLABELLED) for entry in entries]
    # Loose pictures above the class folders may be the set itself, with its rejects filed below it.
    above = {entry.path.parent.parent for entry in entries if entry.label}
    outside = sum(entry.path.parent in above for entry in entries if not entry.label and entry.split in ("train", None))
    if 10 * loose > labels.total() and (len(labels) == 1 or outside > max(labels.values())):
        raise InputError(
            f"{shown_as} has {counted(loose, 'image')} with no class beside {labels.total():,} of "
            f"{some(sorted(map(str, labels)))}. To learn them all, add --set labels=false; "
            "else move away those that do not belong."
        )
    return entries


def check_enough_classes(classes: Sequence[str], recipe: Recipe, shown_as: str) -> None:
    if not classes:
        raise InputError(f"{shown_as} has no class left to train on. Check its images, --classes and --leave-out.")
    if (len(classes) == 1 or not recipe.labels) and not recipe.learns_one_class:
        found = f'one class, "{classes[0]}"' if recipe.labels and classes != [UNLABELLED] else "no labels"
        raise InputError(
            f"{shown_as} has {found}, and this recipe learns by telling classes apart. Use --recipe frozen with its "
            "own objective, or put each of two classes or more in a folder of its own."
        )
    if recipe.patch_layers and recipe.labels and len(classes) > 1:
        raise InputError(
            f"This recipe learns from good images only, and {shown_as} has {len(classes)} classes: {some(classes)}. "
            "Name the good one with --classes; if all are good, add --set labels=false."
        )


def check_class_sizes(train: Sequence[Sample], recipe: Recipe, shown_as: str, reporter: Reporter) -> None:
    sizes = Counter(label for label, _ in {(sample.label, sample.picture) for sample in train})
    fewest = _MIN_PARTS if recipe.patch_layers else MIN_ONE_CLASS
    found, merged = sizes.total(), len({sample.digest for sample in train}) >= fewest
    in_a_jig = recipe.patch_layers and merged and found > fewest / 2  # where other parts can be as alike as copies
    if len(sizes) == 1 and found < fewest and not in_a_jig:
        capped = recipe.per_class is not None and len(train) >= recipe.per_class
        raise InputError(
            f"{shown_as} has {counted(found, 'distinct picture')} to learn from, too few to "
            + ("tell how good parts vary" if recipe.patch_layers else "keep a 5% false-alarm rate")
            + f". It needs at least {fewest}: "
            + ("raise --per-class." if capped else f"add {fewest - found} more.")
            + (" If those taken for near-copies each show another object, add --set near_copies=false." * merged)
        )
    least = max(_TINY_CLASS, min(2 * _TINY_CLASS, max(sizes.values()) / 4))
    if tiny := sorted(f'"{label}" ({size})' for label, size in sizes.items() if size < least):
        reporter.warn(
            f"These classes have very few distinct training images: {some(tiny, 10)}. Their new images will be "
            "flagged far more often than the false-alarm rate says. Add images, or drop them with --leave-out."
        )


def report_unusable(entries: Sequence[Entry], present: set[str], reporter: Reporter) -> None:
    report_skipped(((entry.where, "no class") for entry in entries if entry.label is None), reporter)
    extra = sorted_classes(entry.label for entry in entries if entry.label not in present)
    report_skipped(((name, "a class with no training images") for name in extra), reporter)


def check_depth(training: Sequence[Entry], reporter: Reporter) -> None:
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
