"""SupCon: Khosla et al., "Supervised Contrastive Learning", arXiv 2004.11362."""

from torch import Tensor
from torch.nn.functional import normalize

from apexctl.method.objectives.base import Batch, Loss, Objective, Temperature, logsumexp_where, off_diagonal


class SupConLoss(Objective):
    """Per sample, the log-sum-exp over all others minus the mean over its classmates, of z·z / τ."""

    own_scorer, constants = "knn", Temperature

    def __init__(self, *, tau: float) -> None:
        super().__init__()
        self.tau = tau

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        return Loss(supervised_contrast(normalize(z, dim=1), labels, self.tau), {})


def supervised_contrast(vectors: Tensor, labels: Tensor, tau: float) -> Tensor:
    """The SupCon loss on unit vectors [N, D]."""
    logits = vectors @ vectors.T / tau
    others = off_diagonal(logits)
    classmates = (labels[:, None] == labels) & others
    attraction = (logits * classmates).sum(1) / classmates.sum(1).clamp(min=1)
    return (logsumexp_where(logits, others) - attraction).mean()
