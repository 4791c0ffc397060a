"""Heat: how unlike any good patch each patch of an image is."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from apexctl.embeddings import Embeddings
from apexctl.method.patches.prototypes import LEAST_DISTANCE

HOTTEST = 4
"""The patches that an image's score is made of: 1% of those at 280 px."""


def heat_of(distances: Iterable[Tensor]) -> Tensor:
    """The geometric mean of patches' distances at each depth."""
    return torch.stack(list(distances)).log().mean(dim=0).exp()


def with_heat(h: Tensor, tokens: Tensor, heat: Tensor, count: int = HOTTEST) -> Embeddings[Tensor]:
    """The embeddings of images with `tokens` [B, depths, H, W, D] and `heat` [B, H, W]."""
    hottest, places = pad(heat.flatten(1), (0, count)).topk(count, dim=1)
    patches = tokens.flatten(2, 3)
    places = places.clamp(max=patches.shape[2] - 1)[:, None, :, None].expand(-1, patches.shape[1], -1, patches.shape[3])
    chosen = patches.gather(2, places).transpose(1, 2).flatten(2).float()
    return Embeddings(h, hottest=hottest, hottest_tokens=chosen, heat=heat)


class LowRankPrototypes(NamedTuple):
    """The patch prototypes that runs of format 2 hold: Gaussians of variance `spreads` [K], but along `axes` [K, R, D].

    With y = (x − centre) @ whitener, prototype k is at |y − means[k]|² / spreads[k] − |axes[k] (y − means[k])|².
    """

    centre: Tensor
    whitener: Tensor
    means: Tensor
    spreads: Tensor
    axes: Tensor

    def distances(self, x: Tensor) -> Tensor:
        """The distance of patches [..., D] to the nearest, over D."""
        centre, whitener, means, spreads, axes = self
        y = (x - centre) @ whitener
        squares = y.square().sum(dim=-1, keepdim=True) - 2 * y @ means.T + means.square().sum(dim=1)
        # Each prototype's axes make the largest tensor here. These two fused steps write it once and read it once.
        along = linear(y, axes.flatten(0, 1), -(axes @ means[:, :, None]).flatten()).unflatten(-1, axes.shape[:2])
        excused = torch.linalg.vector_norm(along, dim=-1).square()
        return (squares / spreads - excused).amin(dim=-1).clamp(min=LEAST_DISTANCE) / x.shape[-1]
