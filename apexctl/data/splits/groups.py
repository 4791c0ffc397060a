"""Groups: images that are not independent, such as the frames of one scene or the slices of one patient."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import class_name, split_named
from apexctl.errors import InputError
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores

FORMS = (
    "Give --group-by a table's column (patient), a folder level (folder, or folder:2 for the one above), a pattern "
    "in the file's name ('^([^_]+)_'), or none."
)
_ENOUGH_SCORES = 100


@dataclass(frozen=True)
class GroupRule:
    """What the `group_by` setting asks for. `value` is the column's name, the folder's level or the pattern."""

    kind: Literal["auto", "none", "column", "folder", "pattern"]
    value: str = ""

    @classmethod
    def parse(cls, text: str) -> Self:
        """A bare word is a column, a number a folder level, and anything with a pattern's signs a pattern."""
        prefix, colon, rest = text.partition(":")
        value = rest if colon and prefix in ("column", "folder", "pattern") else text
        if not value:
            raise InputError(f'"{text}" names nothing to group by. {FORMS}')
        if text.lower() in ("auto", "none"):
            return cls("auto" if text.lower() == "auto" else "none")
        if prefix == "folder" or text.isdecimal():
            level = "1" if text == "folder" else value
            if not re.fullmatch("[1-9][0-9]?", level):
                raise InputError(f'"{level}" is no folder level; the folder that holds an image is 1. {FORMS}')
            return cls("folder", level)
        if prefix == "column" or not (prefix == "pattern" or re.search(r"[()\[\]\\^$*+?]", text)):
            return cls("column", value)
        try:
            re.compile(value)
        except re.error as error:
            raise InputError(f"The pattern {value} is not a regular expression: {error}. {FORMS}") from error
        return cls("pattern", value)

    @property
    def column(self) -> str | None:
        return self.value if self.kind == "column" else None

    def name_of(self, sample: Sample, by_label: bool) -> str | None:
        """The name of the sample's group under this rule, if it has one."""
        path = path_of(sample)
        if self.kind == "folder":
            folders = path.parts[: -int(self.value)]
            return "/".join([*telling_folders(folders[:-1], sample, by_label), folders[-1]]) if folders else None
        if self.kind == "pattern":
            found = re.search(self.value, str(path) if "/" in self.value else path.name)
            return ("/".join(filter(None, found.groups())) or found[0] or None) if found else None
        return None if self.kind == "none" else sample.group_name


def path_of(sample: Sample) -> PurePosixPath:
    """The image's name as a path, whichever system wrote it."""
    return PurePosixPath(sample.name.replace("\\", "/"))


def telling_folders(folders: Sequence[str], sample: Sample, by_label: bool) -> list[str]:
    """The folders that name neither a split nor the sample's class: one patient may be in several of those."""
    return [name for name in folders if not split_named(name) and not (by_label and class_name(name) == sample.label)]


def join_groups(samples: Sequence[Sample], common: Collection[str] = ()) -> list[Sample]:
    """The same samples with their `group_id`. Two groups that hold copies of one picture become one.

    A `common` picture that is in several groups joins none: an idle camera's view would chain them all together.
    """
    homes = Counter(picture for picture, _ in {(sample.picture, sample.group_name) for sample in samples})
    apart = {picture for picture in common if homes[picture] > 1}
    leaders = {sample.picture: sample.picture for sample in samples}

    def leader(picture: str) -> str:
        while leaders[picture] != picture:
            leaders[picture] = leaders[leaders[picture]]
            picture = leaders[picture]
        return picture

    first: dict[str, str] = {}
    for sample in samples:
        if sample.group_name is not None and sample.picture not in apart:
            lower, higher = sorted(map(leader, (sample.picture, first.setdefault(sample.group_name, sample.picture))))
            leaders[higher] = lower
    named = {leader(picture) for picture in first.values()}
    return [replace(s, group_id=leader(s.picture) if leader(s.picture) in named else None) for s in samples]


def counts_in_calibration(samples: Sequence[Sample]) -> list[bool]:
    """For each sample, whether its score calibrates: one copy of a picture does, and only so many of a giant group.

    New images come frame by frame, so frames count and not groups. But one long scene must not outvote all the others.
    """
    sizes = Counter({sample.picture: sample.group for sample in samples}.values())
    most = max(2 * statistics.median(sizes.values()), math.ceil(_ENOUGH_SCORES / len(sizes))) if sizes else 0
    seen, taken, counts = set(), Counter[str](), []
    for sample in samples:
        counts.append(sample.picture not in seen and taken[sample.group] < most)
        seen.add(sample.picture)
        taken[sample.group] += counts[-1]
    return counts


def calibration_rows(samples: Sequence[Sample], scores: Scores) -> NDArray[np.int64]:
    """The rows of `scores` that make the calibration: all of them, and with groups the highest several times.

    A conformal p-value counts the new image as one more score, which may be the highest. With groups the newcomer is a
    whole group, and weighs as much as one. Where groups are very few, that weight is held to half the default rate.
    """
    groups = len({(sample.label, sample.group) for sample in samples})
    weight = min(round(len(samples) / groups), int(len(samples) * DEFAULT_RATE / 2))
    return np.concatenate([np.arange(len(scores)), np.full(max(0, weight - 1), scores.argmax())])
