"""APEX: Peng et al., "Learning with Adaptive Prototype Manifolds for OOD Detection", arXiv 2602.05349."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from apexctl.method.objectives.base import Batch, Loss, PrototypeObjective, Sizes, Temperature, logsumexp
from apexctl.method.prototypes import Assignment, at_slots, outside_slots, update_prototypes
from apexctl.method.settings import Count, NonNegative, Positive, PrototypeSettings
from apexctl.method.sinkhorn import sinkhorn_per_class


def likelihood_loss(similarity: Tensor, assignment: Assignment, classmates: Tensor, tau: float) -> Tensor:
    """L_MLE = −mean log P(y|z), from cosines [B, M] and Sinkhorn's weights. In other classes, w = 1 / K_c.

    `classmates` [M, max K] has the slots of each prototype's class.
    """
    log_k = (classmates >= 0).sum(1).to(similarity.dtype).log()
    own = logsumexp(at_slots(similarity, assignment.slots) / tau + assignment.weights.log())
    others = logsumexp(outside_slots(similarity - tau * log_k, assignment.slots), tau)
    return (own.logaddexp(others) - own).mean()


def prototype_contrast_loss(prototypes: Tensor, classmates: Tensor, tau_p: float) -> Tensor:
    """L_PC = −mean_j log(D_j / Z_j). A prototype alone in its class has D_j = exp(1 / τ_p)."""
    similarity = prototypes @ prototypes.T
    itself = classmates == torch.arange(len(prototypes), device=prototypes.device)[:, None]
    alone = (classmates >= 0).sum(1, keepdim=True) == 1
    within = at_slots(similarity, classmates).masked_fill(itself, -torch.inf).masked_fill(itself & alone, 1)
    return (logsumexp(outside_slots(similarity, classmates), tau_p) - logsumexp(within, tau_p)).mean()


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

    own_scorer, constants, takes_k, compiles = "paos", ApexConstants, True, True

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

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(sizes.k, sizes.dim, beta=settings.beta, update=settings.update, **constants)

    def step(
        self, z: Tensor, labels: Tensor, prototypes: Tensor, similarity: Tensor, batch: Batch
    ) -> tuple[Loss, Tensor]:
        classmates = self.slots[self.prototype_class]
        assignment = sinkhorn_per_class(similarity, labels, self.slots, self.epsilon, self.sinkhorn_rounds)
        mle = likelihood_loss(similarity, assignment, classmates, self.tau)
        # The graph from z through this update is kept; without it L_PC would be a constant.
        updated = update_prototypes(prototypes, z, assignment, self.beta, mean=self.update == "mean")
        contrast = prototype_contrast_loss(updated, classmates, self.tau_p)
        return Loss(mle + self.contrast_weight * contrast, {"mle": mle, "contrast": contrast}), updated
