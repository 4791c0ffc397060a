"""Copies of one picture, which must never be on both sides of a split."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from apexctl.data.near_copies import find_groups
from apexctl.data.samples import Sample
from apexctl.data.sources.listing import report_skipped
from apexctl.errors import counted, some
from apexctl.progress import Reporter


def mark_copies(parts: Sequence[Sequence[Sample]], reporter: Reporter) -> list[list[Sample]]:
    """The same samples, each near-copy with its `original`."""
    originals = find_groups([sample for part in parts for sample in part], reporter)
    sizes = Counter(originals.values())
    if groups := [size for size in sizes.values() if size > 1]:
        reporter.note(
            f"Near-copies: {counted(sum(groups), 'image')} show only {counted(len(groups), 'picture')}. The copies of "
            "a picture stay in one split, and count once in calibration."
        )
    copies = {digest: original for digest, original in originals.items() if sizes[original] > 1}
    return [[replace(sample, original=copies.get(sample.digest)) for sample in part] for part in parts]


def without_repeats(held: list[Sample], train: Sequence[Sample], split: str, reporter: Reporter) -> list[Sample]:
    """The images of a given split whose picture training does not see."""
    seen = {sample.picture for sample in train}
    report_skipped(
        ((s.name, f"in the {split} split, but a copy of a training image") for s in held if s.picture in seen), reporter
    )
    return [sample for sample in held if sample.picture not in seen]


def report_overlaps(train: Sequence[Sample], test: Sequence[Sample], reporter: Reporter) -> None:
    labels = {sample.picture: sample.label for sample in train}
    if copies := [sample.name for sample in test if sample.picture in labels]:
        reporter.warn(
            f"The training and test splits share {counted(len(copies), 'image')}, which flatters the test figures: "
            f"{some(copies, 3)}"
        )
    if conflicts := [sample.name for sample in train if labels[sample.picture] != sample.label]:
        reporter.warn(f"Found {counted(len(conflicts), 'training image')} in two classes: {some(conflicts, 3)}")
