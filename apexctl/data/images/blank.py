"""Frames that show nothing, such as those of a covered lens or a blinded sensor, told from their pixels."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

_FLAT, _ROUNDING = 4.0, 0.4  # standard deviations, in grey levels
_BLACK, _WHITE = 5, 250
_LITTLE_LEFT, _NOTHING_LEFT = 0.1, 0.005  # shares of the pixels that are not clipped
_GAP = 6.0


def find_blank(thumbnails: Sequence[ArrayLike], labels: Sequence[Hashable] | None = None) -> dict[int, str]:
    """The index of each frame that shows nothing, with the word for it: "blank" or "saturated".

    `thumbnails` are small 8-bit pictures, in which a sensor's noise has averaged out. Plain cloth and a night sky show
    little too, so a frame counts only if it stands far clear of the set's other images, and of most of its class.
    """
    if not len(thumbnails):
        return {}
    contrast, unclipped = np.array([_measure(np.asarray(each)) for each in thumbnails]).T
    found = dict.fromkeys(_far_below(unclipped.clip(min=_NOTHING_LEFT), _LITTLE_LEFT), "saturated")
    found |= dict.fromkeys(_far_below(contrast.clip(min=_ROUNDING), _FLAT), "blank")
    classes = [None] * len(thumbnails) if labels is None else labels
    sizes, hits = Counter(classes), Counter(classes[index] for index in found)
    return {index: found[index] for index in sorted(found) if 2 * hits[classes[index]] < sizes[classes[index]]}


def _measure(pixels: NDArray[np.uint8]) -> tuple[float, float]:
    """The contrast, and the share of the pixels that are not clipped at whichever end clips more."""
    grey = pixels.mean(axis=2) if pixels.ndim == 3 else pixels
    return float(grey.std()), 1 - float(max((grey <= _BLACK).mean(), (grey >= _WHITE).mean()))


def _far_below(values: NDArray[np.float64], limit: float) -> list[int]:
    """The indices of the values under the last wide gap that starts below `limit`."""
    order = np.argsort(values, kind="stable")
    lower, upper = values[order[:-1]], values[order[1:]]
    gaps = np.flatnonzero((lower < limit) & (upper >= _GAP * lower))
    return order[: gaps[-1] + 1].tolist() if len(gaps) else []
