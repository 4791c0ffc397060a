"""The few images that stand far clear of all the others, and so must neither train nor calibrate.

Dropping merely odd images would raise the false-alarm rate, since new ones will be as odd. So each bar here is one
that clean folders almost never reach.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]

_FEWEST_TO_JUDGE, _ALWAYS_FEW, _FEW_SHARE = 12, 5, 0.05
_NEIGHBOURS, _REFERENCES, _CHUNK = 3, 4096, 1024
_IQR_OF_GAUSSIAN = 1.349


class Bar(NamedTuple):
    """How far clear a distance must stand: in times the median, robust deviations, and times the next that stays."""

    ratio: float
    deviations: float
    gap: float = 1.0


ISOLATED = Bar(3.5, 5.0, 1.25)
"""For the distance from an image's embedding to its neighbours'."""
HOT = Bar(2.3, 3.0)
"""For the heat that prototypes give to an image that they did not see."""


def few_of(count: int) -> int:
    """The most that are strays among `count` images. More would be a kind of picture, which belongs."""
    return min(count // 6, max(_ALWAYS_FEW, int(_FEW_SHARE * count)))


def deviations(values: Values) -> Values:
    """How far each value lies above the median, in standard deviations of the middle half."""
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75])
    return np.asarray((values - median) * _IQR_OF_GAUSSIAN / max(upper - lower, 1e-12))


def over_bar(distances: Values, bar: Bar) -> Mask:
    """Which of the positive `distances` [N] reach the bar's ratio and deviations, on a logarithmic scale."""
    logs = np.log(distances.clip(min=1e-9))
    return np.asarray((logs - np.median(logs) >= np.log(bar.ratio)) & (deviations(logs) >= bar.deviations))


def far_clear(distances: Values, bar: Bar) -> Mask:
    """Which of the positive `distances` [N] pass the bar: a few at most."""
    found = np.zeros(len(distances), bool)
    if len(distances) < _FEWEST_TO_JUDGE:
        return found
    few = np.argsort(-distances, kind="stable")[: few_of(len(distances)) + 1]
    ends = np.flatnonzero(over_bar(distances, bar)[few[:-1]] & (distances[few[:-1]] >= bar.gap * distances[few[1:]]))
    found[few[: ends[-1] + 1 if len(ends) else 0]] = True
    return found


def isolation(h: Values, groups: Indices) -> Values:
    """Each embedding's cosine distance [N] to its neighbours in other groups; NaN if it has too few.

    The nearest few are passed over, so that strays of one kind cannot vouch for each other.
    """
    unit = h / np.linalg.norm(h, axis=1, keepdims=True).clip(min=1e-12)
    references = unit[:_REFERENCES]
    first = max(0, few_of(len(references)) - 1)
    ranks, found = np.arange(first, min(first + _NEIGHBOURS, len(references))), []
    for start in range(0, len(unit), _CHUNK):
        distances = 1 - unit[start : start + _CHUNK] @ references.T
        distances[groups[start : start + _CHUNK, None] == groups[:_REFERENCES]] = np.nan
        found.append(np.partition(distances, ranks, axis=1)[:, ranks].mean(axis=1))
    return np.concatenate(found)


def find_outliers(h: Values, labels: Indices, groups: Indices) -> Mask:
    """Which images [N] lie grossly far from all others, given their embeddings [N, D], classes and groups.

    Each class is its own yardstick, as one may be far more varied than another. More than a few of one group are
    never among them: such a scene, like an idle camera's view, will come again.
    """
    distances, found = isolation(h, groups), np.zeros(len(h), bool)
    for label in np.unique(labels):
        rows = np.flatnonzero((labels == label) & ~np.isnan(distances))
        found[rows] = far_clear(distances[rows], ISOLATED)
    named, sizes = np.unique(groups[found], return_counts=True)
    return found & ~np.isin(groups, named[sizes > _ALWAYS_FEW])
