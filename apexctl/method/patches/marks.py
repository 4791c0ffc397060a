"""Made-up specks on good pictures, which show how small a mark a detector can see."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SIZES = tuple(2 ** (step / 2) for step in range(-4, 4))
"""The specks' diameters, in patches: from a quarter to nearly three."""
CONTRAST = 100
"""A speck is darker than light surroundings, and lighter than dark ones, by this many of 255 levels."""
RELIABLY = 0.9
VISIBLE = 0.72
"""A mark that must be found is made to span this much of a patch."""


class Marked(NamedTuple):
    """A picture with a speck of each of `SIZES`, and for each patch [H, W] the size whose speck lies nearest."""

    pixels: NDArray[np.uint8]
    nearest: NDArray[np.int64]


def with_speck(pixels: NDArray[np.uint8], x: float, y: float, diameter: float) -> NDArray[np.uint8]:
    """A copy of a picture [H, W, 3], with a round speck centred at (x, y)."""
    rows, columns = (
        np.arange(max(0, math.floor(centre - diameter / 2)), min(length, math.ceil(centre + diameter / 2)))
        for centre, length in zip((y, x), pixels.shape, strict=False)
    )
    covered = (diameter / 2 + 0.5 - np.hypot(rows[:, None] + 0.5 - y, columns + 0.5 - x)).clip(0, 1)
    marked, place = pixels.copy(), np.ix_(rows, columns)
    change = CONTRAST if pixels[place].mean() < 128 else -CONTRAST
    marked[place] = (pixels[place] + change * covered[..., None]).round().clip(0, 255)
    return marked


def plant(pixels: NDArray[np.uint8], cell: int, rng: np.random.Generator) -> Marked:
    """The picture with specks at random, but well apart, so that one pass through the backbone tries them all."""
    height, width = pixels.shape[:2]
    rows = min(len(SIZES), max(1, round(math.sqrt(len(SIZES) * height / width))))
    slots = np.array([rows, math.ceil(len(SIZES) / rows)])
    chosen = np.stack(np.divmod(rng.permutation(slots.prod())[: len(SIZES)], slots[1]), axis=1)
    centres = (chosen + rng.uniform(0.25, 0.75, chosen.shape)) / slots * (height, width)
    for (y, x), size in zip(centres, SIZES, strict=True):
        pixels = with_speck(pixels, x, y, size * cell)
    patches = cell * (np.moveaxis(np.indices((height // cell, width // cell)), 0, 2) + 0.5)
    return Marked(pixels, np.linalg.norm(patches[:, :, None] - centres, axis=3).argmin(axis=2))


def smallest_caught(caught: NDArray[np.bool_]) -> float | None:
    """The size from which on specks are caught `RELIABLY`, given whether each was [pictures, sizes]; or None."""
    missed = np.flatnonzero(caught.mean(axis=0) < RELIABLY)
    first = missed[-1] + 1 if len(missed) else 0
    return SIZES[first] if first < len(SIZES) else None
