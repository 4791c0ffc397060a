"""APEX: Peng et al., "Learning with Adaptive Prototype Manifolds for OOD Detection", arXiv 2602.05349."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from apexctl.method.objectives.base import (
    Batch,
    Loss,
    PrototypeObjective,
    Sizes,
    Temperature,
    logsumexp_where,
    off_diagonal,
)
from apexctl.method.prototypes import prototype_slots, update_prototypes
from apexctl.method.settings import Count, NonNegative, Positive, PrototypeSettings
from apexctl.method.sinkhorn import sinkhorn_per_class


def likelihood_loss(similarity: Tensor, weights: Tensor, labels: Tensor, prototype_class: Tensor, tau: float) -> Tensor:
    """L_MLE = −mean log P(y|z), from cosines and Sinkhorn weights [B, M]. In other classes, w = 1 / K_c."""
    own = labels[:, None] == prototype_class
    k = (prototype_class[:, None] == prototype_class).sum(1).to(weights.dtype)
    logits = similarity / tau + torch.where(own, weights, 1 / k).log()
    return (logits.logsumexp(dim=1) - logsumexp_where(logits, own)).mean()


def prototype_contrast_loss(prototypes: Tensor, prototype_class: Tensor, tau_p: float) -> Tensor:
    """L_PC = −mean_j log(D_j / Z_j). A prototype alone in its class has D_j = exp(1 / τ_p)."""
    logits = prototypes @ prototypes.T / tau_p
    same = prototype_class[:, None] == prototype_class
    classmates = same & off_diagonal(same)
    alone = ~classmates.any(dim=1)
    log_d = logsumexp_where(logits, classmates | alone[:, None]).masked_fill(alone, 1 / tau_p)
    return (logsumexp_where(logits, ~same) - log_d).mean()


class ApexConstants(Temperature):
    tau_p: Positive = 0.5
    """Temperature τ_p of the prototype contrast."""
    epsilon: Positive = 0.05
    """Sinkhorn's ε."""
    sinkhorn_rounds: Count = 3
    """Sinkhorn's iterations."""
    contrast_weight: NonNegative = 1.0
    """Weight λ of the prototype contrast."""


class ApexLoss(PrototypeObjective):
    """L = L_MLE + λ L_PC, with `k[c]` prototypes of `dim` dimensions for class c.

    Call it on embeddings [B, dim] and labels [B], with all views of a batch stacked, and minimise the
    result's `total`. With several processes, pass the gathered global batch. The defaults are the paper's.
    """

    own_scorer, constants, takes_k = "paos", ApexConstants, True
    slots: Tensor

    def __init__(
        self,
        k: Sequence[int],
        dim: int = 128,
        *,
        tau: float = 0.1,
        tau_p: float = 0.5,
        epsilon: float = 0.05,
        sinkhorn_rounds: int = 3,
        contrast_weight: float = 1.0,
        beta: float = 0.001,
        update: Literal["sum", "mean"] = "sum",
    ) -> None:
        super().__init__(k, dim, beta)
        self.tau, self.tau_p, self.contrast_weight = tau, tau_p, contrast_weight
        self.epsilon, self.sinkhorn_rounds, self.update = epsilon, sinkhorn_rounds, update
        self.register_buffer("slots", prototype_slots(k), persistent=False)

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(sizes.k, sizes.dim, beta=settings.beta, update=settings.update, **constants)

    def step(self, z: Tensor, labels: Tensor, prototypes: Tensor, batch: Batch) -> tuple[Loss, Tensor]:
        similarity = z @ prototypes.T
        weights = sinkhorn_per_class(similarity, labels, self.slots, self.epsilon, self.sinkhorn_rounds)
        mle = likelihood_loss(similarity, weights, labels, self.prototype_class, self.tau)
        # The graph from z through this update is kept; without it L_PC would be a constant.
        updated = update_prototypes(prototypes, z, weights, self.beta, mean=self.update == "mean")
        contrast = prototype_contrast_loss(updated, self.prototype_class, self.tau_p)
        return Loss(mle + self.contrast_weight * contrast, {"mle": mle, "contrast": contrast}), updated
