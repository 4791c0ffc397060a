"""From a grid of heat to a map of the picture, and to boxes around its hot regions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from apexctl.data.images.decode import ORIGINAL, upright_shape
from apexctl.data.images.in_memory import pixels_of

MOST_BOXES = 100
_RIM = 0.25  # of the way from the limit to a region's peak


@dataclass(frozen=True)
class Box:
    """A hot region, in pixels from the upright picture's top left, and its highest `heat`.

    As in Pillow, `right` and `bottom` lie just outside it.

        picture.crop((box.left, box.top, box.right, box.bottom))
    """

    left: int
    top: int
    right: int
    bottom: int
    heat: float


def shape_of(image: object) -> tuple[int, int]:
    """The height and width of an image as it is shown."""
    shape = (upright_shape(image) if isinstance(image, bytes) else None) or pixels_of(image, ORIGINAL).shape
    return shape[0], shape[1]


def blurred(grid: NDArray[Any], blur: float) -> NDArray[Any]:
    """A grid [H, W] in which each patch has given that share to each neighbour along an axis, to hide its edges."""
    for _ in range(2):
        padded = np.pad(grid, ((1, 1), (0, 0)), "edge")
        grid = (blur * (padded[:-2] + padded[2:]) + (1 - 2 * blur) * padded[1:-1]).T
    return grid


def stretched(grid: NDArray[Any], shape: Sequence[int]) -> NDArray[np.float32]:
    return np.array(Image.fromarray(grid.astype(np.float32)).resize((shape[1], shape[0]), Image.Resampling.BILINEAR))


def heat_map(grid: NDArray[Any], shape: Sequence[int], blur: float) -> NDArray[np.float32]:
    """The heat of a grid [H, W] at each pixel of a picture of `shape`."""
    return stretched(blurred(grid, blur), shape)


def hot_boxes(grid: NDArray[Any], limit: float, height: int, width: int) -> tuple[Box, ...]:
    """Boxes around the regions of a grid [H, W] that are over `limit`, hottest first, in a picture of this size.

    Heat spreads a little beyond a defect, and further from a strong one. So a box leaves out its region's cool rim.
    """
    boxes, scale = [], np.array([height, width]) / grid.shape
    for region in _regions(grid > limit):
        heats = grid[*region.T]
        core = region[heats >= limit + _RIM * (heats.max() - limit)]
        top, left = np.floor(core.min(axis=0) * scale).astype(int).tolist()
        bottom, right = np.ceil((core.max(axis=0) + 1) * scale).astype(int).tolist()
        boxes.append(Box(left, top, min(right, width), min(bottom, height), float(heats.max())))
    return tuple(sorted(boxes, key=lambda box: -box.heat)[:MOST_BOXES])


def _regions(mask: NDArray[np.bool_]) -> Iterator[NDArray[np.int64]]:
    """The places [N, 2] of each set of true cells that touch, if only at a corner."""
    unvisited = set(map(tuple, np.argwhere(mask).tolist()))
    while unvisited:
        region = [unvisited.pop()]
        for row, column in region:
            touching = unvisited.intersection(product(range(row - 1, row + 2), range(column - 1, column + 2)))
            unvisited -= touching
            region.extend(touching)
        yield np.array(region)
