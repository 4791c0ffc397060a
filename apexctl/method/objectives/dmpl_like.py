"""Our reading of the abstract of DMPL (Jia et al., Pattern Recognition 161, 111214). It is not that paper's method.

The abstract gives a coarse prototype and several fine ones a class, and limits extreme activations before scoring.
Every formula and constant here is a guess, made of CIDER's and APEX's parts.
"""

from typing import Any, Self

from torch import Tensor

from apexctl.method.objectives.apex import likelihood_loss
from apexctl.method.objectives.base import Batch, Loss, PrototypeObjective, Sizes
from apexctl.method.objectives.cider import CiderConstants, CiderLoss
from apexctl.method.prototypes import update_prototypes
from apexctl.method.settings import Count, PrototypeSettings
from apexctl.method.sinkhorn import sinkhorn_per_class

EPSILON, ROUNDS = 0.05, 3


class DmplLikeConstants(CiderConstants):
    k: Count = 6
    """Fine prototypes in every class."""


class DmplLikeLoss(PrototypeObjective):
    """L = CIDER's loss on the coarse prototypes + L_MLE on the fine ones, which are those that the run keeps."""

    own_scorer, constants = "clipped-knn", DmplLikeConstants

    def __init__(self, classes: int, dim: int, *, k: int, beta: float, **cider: Any) -> None:
        super().__init__([k] * classes, dim, beta)
        self.coarse = CiderLoss(classes, dim, beta=beta, **cider)

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(len(sizes.k), sizes.dim, beta=settings.beta, **constants)

    def step(
        self, z: Tensor, labels: Tensor, prototypes: Tensor, similarity: Tensor, batch: Batch
    ) -> tuple[Loss, Tensor]:
        coarse = self.coarse(z, labels, batch)
        assignment = sinkhorn_per_class(similarity, labels, self.slots, EPSILON, ROUNDS)
        mle = likelihood_loss(similarity, assignment, self.slots[self.prototype_class], self.coarse.tau)
        updated = update_prototypes(prototypes, z.detach(), assignment, self.beta, mean=True)
        return Loss(coarse.total + mle, coarse.terms | {"mle": mle}), updated
