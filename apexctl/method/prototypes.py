"""How prototypes are laid out, and how they move."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize


def prototype_classes(k: Sequence[int]) -> Tensor:
    """The class [M] of each prototype. A class's prototypes are consecutive."""
    return torch.arange(len(k)).repeat_interleave(torch.tensor(k))


def prototype_slots(k: Sequence[int]) -> Tensor:
    """Each class's prototype indices [C, max K], padded with -1."""
    counts, within = torch.tensor(k)[:, None], torch.arange(max(k))
    return torch.where(within < counts, counts.cumsum(0) - counts + within, -1)


def update_prototypes(prototypes: Tensor, z: Tensor, weights: Tensor, beta: float, mean: bool) -> Tensor:
    """p ← normalise((1 − β) p + β Σ_i w_i z_i), differentiable in `z`.

    With `mean`, the sum is divided by Σ_i w_i. A prototype with no weight stays exactly where it is.
    """
    mass = weights.sum(0)[:, None]
    pull = (weights / mass.T.clamp(min=1e-12) if mean else weights).T @ z
    return torch.where(mass > 0, normalize((1 - beta) * prototypes + beta * pull, dim=1), prototypes)
