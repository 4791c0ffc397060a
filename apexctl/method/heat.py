"""Heat: how unlike any good patch each patch of an image is."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from apexctl.method.patches import PatchPrototypes, patch_distances

HOTTEST = 10  # 1% of the patches at 448 px


def heat_of(tokens: Tensor, prototypes: Sequence[PatchPrototypes]) -> Tensor:
    """Heat [B, H, W] for tokens [B, depths, H, W, D]: the geometric mean of the distances at each depth."""
    distances = [patch_distances(tokens[:, depth], each) for depth, each in enumerate(prototypes)]
    return torch.stack(distances).log().mean(dim=0).exp()


def hottest_of(heat: Tensor) -> Tensor:
    """The highest values [B, HOTTEST] of grids [B, H, W], highest first."""
    return pad(heat.flatten(1), (0, HOTTEST)).topk(HOTTEST, dim=1).values
