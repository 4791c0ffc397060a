"""How prototypes are laid out, and how they move."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

_SPARSE_FROM = 50  # prototypes for each slot of a sample; with fewer, a matrix product beats scattered additions


def prototype_classes(k: Sequence[int]) -> Tensor:
    """The class [M] of each prototype. A class's prototypes are consecutive."""
    return torch.arange(len(k)).repeat_interleave(torch.tensor(k))


def prototype_slots(k: Sequence[int]) -> Tensor:
    """Each class's prototype indices [C, max K], padded with -1."""
    counts, within = torch.tensor(k)[:, None], torch.arange(max(k))
    return torch.where(within < counts, counts.cumsum(0) - counts + within, -1)


def at_slots(values: Tensor, slots: Tensor) -> Tensor:
    """The entries [B, K] of `values` [B, M] at each row's `slots`; −∞ for padding."""
    return values.gather(1, slots.clamp(min=0)).masked_fill(slots < 0, -torch.inf)


def outside_slots(values: Tensor, slots: Tensor) -> Tensor:
    """`values` [B, M] with −∞ at each row's `slots`."""
    return values.scatter(1, slots.maximum(slots[:, :1]), -torch.inf)


class Assignment(NamedTuple):
    """Each sample's weights [B, K] for the prototypes at its `slots` [B, K]. Padding has weight 0."""

    slots: Tensor
    weights: Tensor

    def sums(self, values: Tensor, prototypes: int) -> tuple[Tensor, Tensor]:
        """For each prototype, Σ_i w_i v_i [M, D] over the samples' `values` [B, D], and Σ_i w_i [M, 1]."""
        slots, samples = self.slots.clamp(min=0), len(values)
        if values.device.type != "cpu" or prototypes < _SPARSE_FROM * slots.shape[1]:
            # Scattered additions on a GPU come in no fixed order, and would let the processes' prototypes drift apart.
            w = values.new_zeros(samples, prototypes).scatter_add(1, slots, self.weights).T
            return w @ values, w.sum(1, keepdim=True)
        total = values.new_zeros(prototypes, values.shape[1])
        for column, weights in zip(slots.T, self.weights.T, strict=True):
            total.index_add_(0, column, weights[:, None] * values)
        return total, values.new_zeros(prototypes).index_add_(0, slots.flatten(), self.weights.flatten())[:, None]


def update_prototypes(prototypes: Tensor, z: Tensor, assignment: Assignment, beta: float, mean: bool) -> Tensor:
    """p ← normalise((1 − β) p + β Σ_i w_i z_i), differentiable in `z`.

    With `mean`, the sum is divided by Σ_i w_i. A prototype with no weight stays exactly where it is.
    """
    total, mass = assignment.sums(z, len(prototypes))
    pull = total / mass.clamp(min=1e-12) if mean else total
    return torch.where(mass > 0, normalize(prototypes.lerp(pull, beta), dim=1), prototypes)
