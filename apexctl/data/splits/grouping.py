"""Giving a source's images their groups, and saying where those came from."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

from apexctl.data.samples import Sample, by_class
from apexctl.data.sources.listing import report_skipped
from apexctl.data.splits.group_search import find_shown_groups
from apexctl.data.splits.groups import FORMS, GroupRule, join_groups
from apexctl.errors import InputError, counted, some
from apexctl.progress import Reporter

GroupedBy = Literal["content", "column", "folder", "pattern", "source", "subfolders", "names", "order"]

_FEW_GROUPS = 10
_ORIGINS: dict[GroupedBy, str] = {
    "column": "by the table's column",
    "folder": "by folder",
    "pattern": "by the pattern",
    "source": "as the source gives them",
    "subfolders": "as the images of a subfolder look alike",
    "names": "as images with like names look alike",
    "order": "in blocks, as neighbours in name order look alike",
}


class Grouped(NamedTuple):
    by: GroupedBy
    train: list[Sample]
    validation: list[Sample]
    test: list[Sample]


def mark_groups(
    parts: Sequence[Sequence[Sample]],
    rule: GroupRule,
    thumbnails: Mapping[str, ArrayLike],
    common: Collection[str],
    by_label: bool,
    reporter: Reporter,
) -> Grouped:
    """The training, validation and test images with their groups, less those held out of a group that trains.

    With no `thumbnails`, no groups are searched for. `common` pictures join no groups together.
    """
    by, name_of = _choose(parts[0], rule, thumbnails, by_label, reporter)
    joined = iter(join_groups([replace(s, group_name=name_of(s)) for part in parts for s in part], common))
    train, validation, test = (list(islice(joined, len(part))) for part in parts)
    if by == "content":
        return Grouped(by, train, validation, test)

    _report(train, by, by_label, reporter)
    validation = outside_groups(validation, train, "in the validation split, but of a training image's group", reporter)
    if rule.kind != "auto":
        test = outside_groups(test, train, "in the test split, but of a training image's group", reporter)
    elif shared := len(test) - len(outside_groups(test, train, None, reporter)):
        # A guess must not cost the user their test split, whose numbers may simply start again.
        reporter.warn(
            f"By their names, {counted(shared, 'test image')} belong to the training images' groups. If so, they "
            "flatter the test figures; --group-by leaves them out."
        )
    return Grouped(by, train, validation, test)


def outside_groups(
    held: Sequence[Sample], train: Sequence[Sample], why: str | None, reporter: Reporter
) -> list[Sample]:
    """The images whose group no training image names. The others are reported, if there is a reason `why`."""
    seen = {sample.group_name for sample in train} - {None}
    report_skipped(((sample.name, why) for sample in held if why and sample.group_name in seen), reporter)
    return [sample for sample in held if sample.group_name not in seen]


def _choose(
    train: Sequence[Sample], rule: GroupRule, thumbnails: Mapping[str, ArrayLike], by_label: bool, reporter: Reporter
) -> tuple[GroupedBy, Callable[[Sample], str | None]]:
    def by_rule(sample: Sample) -> str | None:
        return rule.name_of(sample, by_label)

    unnamed = [sample.name for sample in train if by_rule(sample) is None]
    if rule.kind == "none":
        return "content", by_rule
    if rule.kind != "auto":
        what = f'the {rule.kind} "{rule.value}"'
        if len(unnamed) == len(train):
            raise InputError(f"No training image, such as {unnamed[0]}, gets a group from {what}. {FORMS}")
        if unnamed:
            reporter.warn(
                f"Found no group in {what} for {counted(len(unnamed), 'training image')}, each of which now counts as "
                f"independent: {some(unnamed, 3)}"
            )
        return rule.kind, by_rule
    if len(unnamed) < len(train):
        return "source", by_rule
    shown = find_shown_groups(train, thumbnails, by_label)
    if shown.kinds:
        reporter.note(
            f"Taking {some(shown.kinds, 3)} for kinds of picture that will come again. If each is one object or scene, "
            "and new images will show others, say so with --group-by."
        )
    elif thumbnails and shown.by == "content":
        reporter.note("Groups: none show, so the images are split by content.")
    return shown.by, shown.name_of


def _report(train: Sequence[Sample], by: GroupedBy, by_label: bool, reporter: Reporter) -> None:
    sizes = Counter(sample.group for sample in train)
    if len(sizes) == 1:
        raise InputError(
            "All the training images are in one group, or in groups that share near-copies, so none can be held out "
            "to calibrate. Give --group-by something finer, or none."
        )
    example = next((s for s in train if s.group_name and sizes[s.group] > 1), None)
    reporter.note(
        f"Groups: {len(sizes):,}, {_ORIGINS[by]}"
        + (f" ({example.name} and {counted(sizes[example.group] - 1, 'other')} are one)" if example else "")
        + ". Each stays on one side of every split and fold."
    )
    classes: dict[str | None, list[Sample]] = by_class(train) if by_label else {None: list(train)}
    groups = {label: len({sample.group for sample in samples}) for label, samples in classes.items()}
    if by != "order" and sum(groups.values()) < _FEW_GROUPS:
        reporter.warn(
            f"With only {counted(len(sizes), 'group')} the false-alarm rate on new ones is rough. Add groups; or, if "
            "new images will show these same ones, add --group-by none."
        )
    elif lone := sorted(str(label) for label, count in groups.items() if count == 1 and len(classes[label]) > 1):
        reporter.warn(
            f"These classes are one group each, and so cannot calibrate: {some(lone)}. Their new images may be flagged "
            "far more often than the false-alarm rate says. Add images of other objects or scenes."
        )
