"""Heat: how unlike any good patch each patch of an image is.

It travels in the image's readouts, so that it is batched, cached and shared between processes as they are. The first
row is the feature h. The others, laid end to end, hold the grid's height and width, its values, and zeros.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad

from apexctl.method.patches import PatchPrototypes, patch_distances


def heat_of(tokens: Tensor, prototypes: Sequence[PatchPrototypes]) -> Tensor:
    """Heat [B, H, W] for tokens [B, depths, H, W, D]: the geometric mean of the distances at each depth."""
    distances = [patch_distances(tokens[:, depth], each) for depth, each in enumerate(prototypes)]
    return torch.stack(distances).log().mean(dim=0).exp()


def with_heat(h: Tensor, heat: Tensor, most_patches: int) -> Tensor:
    """Readouts [B, R, D], of one shape for every grid of up to `most_patches`."""
    (batch, height, width), dim = heat.shape, h.shape[1]
    rows = math.ceil((2 + most_patches) / dim)
    sides = [h.new_full((batch, 1), side) for side in (height, width)]
    unused = h.new_zeros(batch, rows * dim - 2 - height * width)
    return torch.cat([h, *sides, heat.flatten(1), unused], dim=1).view(batch, 1 + rows, dim)


def heat_values(readouts: Tensor) -> Tensor:
    """Each image's heat in a row [B, P], filled up with zeros."""
    return readouts[:, 1:].flatten(1)[:, 2:]


def heat_grid(readouts: Tensor) -> Tensor:
    """The heat [H, W] in one image's readouts [R, D]."""
    height, width = map(int, readouts[1, :2])
    return heat_values(readouts[None])[0, : height * width].view(height, width)


def heat_map(grid: Tensor, height: int, width: int) -> Tensor:
    """The heat of grids [..., H, W] at each pixel [..., height, width]. A slight blur hides the patches' edges."""
    taps, images = grid.new_tensor([0.25, 0.5, 0.25]), grid.reshape(-1, 1, *grid.shape[-2:])
    blurred = conv2d(pad(images, [1] * 4, mode="replicate"), taps.outer(taps)[None, None])
    return interpolate(blurred, (height, width), mode="bilinear").view(*grid.shape[:-2], height, width)
