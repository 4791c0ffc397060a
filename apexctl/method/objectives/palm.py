"""PALM: Lu et al., "Learning with Mixture of Prototypes for OOD Detection", arXiv 2402.02653."""

from typing import Any, Self

import torch
from torch import Tensor

from apexctl.method.objectives.apex import ApexConstants
from apexctl.method.objectives.base import Batch, Loss, PrototypeObjective, Sizes
from apexctl.method.objectives.supcon import supervised_contrast
from apexctl.method.prototypes import update_prototypes
from apexctl.method.settings import Count, PrototypeSettings
from apexctl.method.sinkhorn import sinkhorn


class PalmConstants(ApexConstants):
    k: Count = 6
    """Prototypes in every class."""
    top: Count = 5
    """Prototypes that each sample keeps."""


class PalmLoss(PrototypeObjective):
    """`k` prototypes in every class, one Sinkhorn over all of them, and each sample keeps its `top` own."""

    own_scorer, constants = "ssd", PalmConstants

    def __init__(
        self,
        classes: int,
        dim: int,
        *,
        k: int,
        top: int,
        tau: float,
        tau_p: float,
        epsilon: float,
        sinkhorn_rounds: int,
        contrast_weight: float,
        beta: float,
    ) -> None:
        super().__init__([k] * classes, dim, beta)
        self.top, self.tau, self.tau_p, self.contrast_weight = min(top, k), tau, tau_p, contrast_weight
        self.epsilon, self.sinkhorn_rounds = epsilon, sinkhorn_rounds

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(len(sizes.k), sizes.dim, beta=settings.beta, **constants)

    def step(self, z: Tensor, labels: Tensor, prototypes: Tensor, batch: Batch) -> tuple[Loss, Tensor]:
        log_w = sinkhorn(z @ prototypes.T, self.epsilon, self.sinkhorn_rounds)
        log_w, kept = log_w.masked_fill(labels[:, None] != self.prototype_class, -torch.inf).topk(self.top)
        weights = z.new_zeros(len(z), len(prototypes)).scatter(1, kept, log_w.softmax(dim=1))
        updated = update_prototypes(prototypes, z, weights, self.beta, mean=True)

        similarity = z @ updated.detach().T
        weights = sinkhorn(similarity, self.epsilon, self.sinkhorn_rounds).gather(1, kept).softmax(dim=1)
        logits = similarity / self.tau
        mle = (logits.logsumexp(dim=1) - (weights * logits.gather(1, kept)).sum(1)).mean()
        contrast = supervised_contrast(updated, self.prototype_class, self.tau_p)
        return Loss(mle + self.contrast_weight * contrast, {"mle": mle, "contrast": contrast}), updated
