"""A closer look at strips, whose square thumbnails are too coarse to tell them apart."""

import numpy as np

from apexctl.data.images.decode import Pixels
from apexctl.data.near_copies.alignment import refined_warps, rough_warps
from apexctl.data.near_copies.comparison import Comparison, compare
from apexctl.data.near_copies.filters import relief
from apexctl.data.near_copies.thumbnails import SIDE, squeezed

_SECTIONS = 3


def compare_sections(first: Pixels, second: Pixels) -> Comparison:
    """The median comparison of the first strip's busiest square sections with the same places in the second.

    A row of like parts fits itself in many ways once squeezed, so the strips are also tried in place, and mirrored.
    """
    fixed, moving = (relief(squeezed(strip)[None]) for strip in (first, second))
    scale, _, shift = refined_warps(fixed, moving, rough_warps(fixed, moving)[0])[0, 0]
    placings = (_compare_placed(first, second, *placing) for placing in ((scale, shift), (1, 0), (-1, 0)))
    return min(placings, key=lambda found: float(found.mismatch))


def _compare_placed(first: Pixels, second: Pixels, scale: float, shift: float) -> Comparison:
    length, other_length = first.shape[1], second.shape[1]
    starts = np.arange(0, length - SIDE + 1, SIDE // 2)
    centres = scale * ((2 * starts + SIDE) / length - 1) + shift  # in the second strip, from -1 to 1
    wanted = np.rint(((centres + 1) * other_length - SIDE) / 2).astype(int)
    other_starts = wanted.clip(0, other_length - SIDE)

    sections = np.stack([first[:, start : start + SIDE] for start in starts])
    detail = np.abs(np.diff(sections.astype(np.int16), axis=2)).mean((1, 2))
    chosen: list[int] = []
    for index in np.lexsort((-detail, np.abs(wanted - other_starts) > SIDE // 8)):  # those in both strips come first
        if len(chosen) < _SECTIONS and all(abs(starts[index] - starts[other]) >= SIDE for other in chosen):
            chosen.append(int(index))
    others = np.stack([second[:, start : start + SIDE] for start in other_starts[chosen]])
    return Comparison(*np.median(compare(sections[chosen], others), axis=1))
