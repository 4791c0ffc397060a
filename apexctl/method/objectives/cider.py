"""CIDER: Ming et al., "How to Exploit Hyperspherical Embeddings for OOD Detection?", arXiv 2203.04450."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, normalize, one_hot

from apexctl.method.objectives.base import (
    Batch,
    Loss,
    PrototypeObjective,
    Sizes,
    Temperature,
    logsumexp_where,
    off_diagonal,
)
from apexctl.method.settings import Positive, PrototypeSettings, Share


def move_sample_by_sample(prototypes: Tensor, z: Tensor, labels: Tensor, momentum: float, largest_class: int) -> Tensor:
    """p_y ← normalise(m p_y + (1 − m) z) for each sample in turn, with the graph kept.

    Classes do not interact, so every class takes its first sample at once, then its second, and so on.
    """
    members = one_hot(labels, len(prototypes))
    turn, counts = (members.cumsum(0) * members).sum(1) - 1, members.sum(0)[:, None]
    turns = z.new_zeros(largest_class, *prototypes.shape).index_put((turn, labels), z)
    for index, samples in enumerate(turns):
        moved = normalize(momentum * prototypes + (1 - momentum) * samples, dim=1)
        prototypes = torch.where(counts > index, moved, prototypes)
    return prototypes


def dispersion_loss(prototypes: Tensor, tau: float) -> Tensor:
    """The mean over classes of log mean_{other classes} exp(p·p / τ)."""
    logits = prototypes @ prototypes.T / tau
    return logsumexp_where(logits, off_diagonal(logits)).mean() - math.log(len(prototypes) - 1)


class CiderConstants(Temperature):
    compactness_weight: Positive = 1.0
    """Weight of the compactness loss."""
    momentum: Share = 0.5
    """Share of a prototype that survives each sample."""


class CiderLoss(PrototypeObjective):
    """One prototype for each class. `beta` paces only the moving average of quality."""

    own_scorer, constants, starts_on_data = "knn", CiderConstants, True
    dispersion_weight = 1.0

    def __init__(
        self, classes: int, dim: int, *, tau: float, compactness_weight: float, momentum: float, beta: float
    ) -> None:
        super().__init__([1] * classes, dim, beta)
        self.tau, self.compactness_weight, self.momentum = tau, compactness_weight, momentum

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(len(sizes.k), sizes.dim, beta=settings.beta, **constants)

    def step(
        self, z: Tensor, labels: Tensor, prototypes: Tensor, similarity: Tensor, batch: Batch
    ) -> tuple[Loss, Tensor]:
        updated = move_sample_by_sample(prototypes, z, labels, self.momentum, batch.largest_class)
        compactness = cross_entropy(z @ updated.detach().T / self.tau, labels)
        dispersion = dispersion_loss(updated, self.tau)
        total = self.compactness_weight * compactness + self.dispersion_weight * dispersion
        return Loss(total, {"compactness": compactness, "dispersion": dispersion}), updated
