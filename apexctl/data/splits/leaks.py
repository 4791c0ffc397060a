"""Copies of one picture, which must never be on both sides of a split."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from apexctl.data.near_copies import find_groups
from apexctl.data.samples import Sample, by_class, shuffled
from apexctl.data.sources.listing import report_skipped
from apexctl.errors import counted, some
from apexctl.progress import Reporter

MOST_COPIES = 3
_COMMON_SHARE, _PLENTY = 0.02, 10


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


def common_pictures(samples: Sequence[Sample], by_label: bool) -> set[str]:
    """Those with far more copies than most, and too many to be a stranger: an idle camera's view, say.

    New images will show them too, so they must be learnt.
    """
    common = set()
    for group in by_class(samples).values() if by_label else [samples]:
        sizes = Counter(sample.picture for sample in group)
        most = max(MOST_COPIES, 2 * statistics.median(sizes.values()), _COMMON_SHARE * len(group))
        common |= {picture for picture, size in sizes.items() if size > most}
    return common


def few_copies(train: Sequence[Sample], common: set[str]) -> list[Sample]:
    """Many copies would fill each other's neighbourhoods. A `common` picture keeps enough not to look foreign."""
    plenty, seen, kept = _PLENTY + math.ceil(_COMMON_SHARE * len(train)), Counter[tuple[str, str | None]](), []
    for sample in shuffled(train, "order", 0):
        seen[sample.picture, sample.label] += 1
        if seen[sample.picture, sample.label] <= (plenty if sample.picture in common else MOST_COPIES):
            kept.append(sample)
    return kept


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
        near = any(sample.original for sample in train if labels[sample.picture] != sample.label)
        reporter.warn(
            f"Found {counted(len(conflicts), 'training image')} in two classes: {some(conflicts, 3)}"
            + (". If a flip or an exposure is what tells them apart, add --set near_copies=false." if near else "")
        )
