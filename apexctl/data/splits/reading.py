"""From a source to the classes and the readable images that a run may learn from."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from apexctl.data.samples import Sample, identify
from apexctl.data.sources.faults.words import names_good
from apexctl.data.sources.listing import EMPTY_CLASS, are_containers, report_skipped
from apexctl.data.sources.lookup import Source, held_out
from apexctl.data.splits.classes import (
    UNLABELLED,
    check_depth,
    check_enough_classes,
    choose_classes,
    name_unlabelled,
    report_unusable,
    sorted_classes,
)
from apexctl.data.splits.faulty import (
    faulty_samples,
    report_faulty,
    set_faulty_aside,
    warn_of_unsorted,
    without_faulty_copies,
)
from apexctl.errors import InputError, some
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.recipe import Recipe


def read_source(source: Source, recipe: Recipe, reporter: Reporter) -> tuple[list[str], dict[str, list[Sample]]]:
    """The classes to train on, and the readable images by the split that the source gives them.

    Those of the classes left out are under "left-out", and faulty ones under "faulty".
    """
    listing = source.listing(reporter)
    entries, faulty = set_faulty_aside(listing.entries, recipe)
    report_faulty(entries, faulty, source.shown_as, reporter)
    if not any(entry.split in ("train", None) for entry in entries):
        reporter.warn(f"{source.shown_as} has no training split, so all of its images are split afresh.")
        entries = [replace(entry, split=None) for entry in entries]
    entries = name_unlabelled(entries, recipe, source.shown_as)
    training = [entry for entry in entries if entry.split in ("train", None)]
    source.compare_size(len(training), source.benchmark.training_images if source.benchmark else None, reporter)
    present = sorted_classes(entry.label for entry in training)
    classes, left_out = choose_classes(present, recipe, source.shown_as)
    check_enough_classes(classes, recipe, source.shown_as)
    report_unusable(entries, set(present), reporter)
    check_depth(training, reporter)
    warn_of_unsorted(classes, recipe, reporter)

    kept, unseen = set(classes), set(left_out)
    used = [entry for entry in entries if entry.label in kept]
    used += [replace(e, split="test") for e in held_out([e for e in entries if e.label in unseen])]
    given: dict[str, list[Sample]] = {"train": [], "validation": [], "test": [], "left-out": []}
    for entry, sample in zip(used, identify(used, reporter, decode=True), strict=True):
        if sample:
            given["left-out" if entry.label in unseen else entry.split or "train"].append(sample)
    set_aside = faulty_samples(faulty, reporter)
    given = {split: without_faulty_copies(samples, set_aside, reporter) for split, samples in given.items()}

    readable = sorted_classes(sample.label for sample in given["train"])
    lost = [name for name in classes if name not in readable]
    empty = [name for name, reason in listing.skipped if reason == EMPTY_CLASS]
    by_choice = recipe.classes or not recipe.labels or readable == [UNLABELLED] or source.has_parts_layout()
    by_choice = by_choice or bool(faulty) or any(map(names_good, readable)) or are_containers(set(readable))
    # One class is a detector of another kind, and must not come about by accident.
    if (missing := lost if by_choice else lost + empty) and len(readable) < 2:
        way_out = "See the warnings above" + (f"; or learn one class with --classes {readable[0]}" if readable else "")
        raise InputError(f"{source.shown_as} has no readable image of {some(missing)}. {way_out}.")
    report_skipped(((name, "a class with no readable image") for name in lost), reporter)
    given = {split: [s for s in samples if s.label not in lost] for split, samples in given.items()}
    return readable, given | {"faulty": set_aside}
