"""PALM: Lu et al., "Learning with Mixture of Prototypes for OOD Detection", arXiv 2402.02653."""

from typing import Any, Self

import torch
from torch import Tensor

from apexctl.method.objectives.apex import ApexConstants
from apexctl.method.objectives.base import Batch, Loss, PrototypeObjective, Sizes, logsumexp
from apexctl.method.prototypes import Assignment, update_prototypes
from apexctl.method.settings import Count, PrototypeSettings
from apexctl.method.sinkhorn import sinkhorn


def prototype_contrast_loss(prototypes: Tensor, k: int, tau_p: float) -> Tensor:
    """The mean over prototypes of the log-sum-exp over all others minus the mean over classmates, of p·p / τ_p."""
    itself = torch.arange(len(prototypes), device=prototypes.device)[:, None]
    repulsion = logsumexp((prototypes @ prototypes.T).scatter(1, itself, -torch.inf), tau_p)
    # Over the pairs of one class, Σ p·p' = |Σ p|² − Σ |p|².
    pairs = prototypes.unflatten(0, (-1, k)).sum(1).square().sum() - prototypes.square().sum()
    return repulsion.mean() - pairs / (len(prototypes) * max(k - 1, 1) * tau_p)


class PalmConstants(ApexConstants):
    k: Count = 6
    """Prototypes in every class."""
    top: Count = 5
    """Prototypes that each sample keeps."""


class PalmLoss(PrototypeObjective):
    """`k` prototypes in every class, one Sinkhorn over all of them, and each sample keeps its `top` own."""

    own_scorer, constants, compiles = "ssd", PalmConstants, True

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

    def step(
        self, z: Tensor, labels: Tensor, prototypes: Tensor, similarity: Tensor, batch: Batch
    ) -> tuple[Loss, Tensor]:
        own = self.slots[labels]
        log_w, best = self._log_weights(similarity, own).topk(self.top)
        kept = own.gather(1, best)
        updated = update_prototypes(prototypes, z, Assignment(kept, log_w.softmax(dim=1)), self.beta, mean=True)

        similarity = z @ updated.detach().T
        weights = self._log_weights(similarity, kept).softmax(dim=1)
        mle = -(weights * (similarity / self.tau).log_softmax(dim=1).gather(1, kept)).sum(1).mean()
        contrast = prototype_contrast_loss(updated, self.k[0], self.tau_p)
        return Loss(mle + self.contrast_weight * contrast, {"mle": mle, "contrast": contrast}), updated

    @torch.no_grad()
    def _log_weights(self, similarity: Tensor, slots: Tensor) -> Tensor:
        """Sinkhorn's log weights at each sample's `slots`, up to a constant for each sample."""
        offsets = sinkhorn(similarity, self.epsilon, self.sinkhorn_rounds)
        return similarity.gather(1, slots) / self.epsilon + offsets[slots]
