"""From a grid of heat to a map of the picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

BLUR = (0.25, 0.5, 0.25)
"""Applied along each axis of the grid, to hide the patches' edges."""


def heat_map(grid: NDArray[Any], height: int, width: int) -> NDArray[np.float32]:
    """The heat of a grid [H, W] at each pixel [height, width]: slightly blurred, then stretched bilinearly."""
    for _ in range(2):
        padded = np.pad(grid, ((1, 1), (0, 0)), "edge")
        grid = (BLUR[0] * padded[:-2] + BLUR[1] * padded[1:-1] + BLUR[2] * padded[2:]).T
    return np.array(Image.fromarray(grid.astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR))
