"""NPOS: Tao et al., "Non-Parametric Outlier Synthesis", arXiv 2303.02966."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, normalize

from apexctl.method.objectives.base import Batch, Loss, Sizes
from apexctl.method.objectives.cider import CiderConstants, CiderLoss
from apexctl.method.objectives.outliers import OutlierConstants, Queues
from apexctl.method.settings import Positive, PrototypeSettings

ANCHORS, SIGMA = 2, 0.1
_ENTRIES = 2**24  # of a table of distances; a few classes at a time stay within this


class Search(NamedTuple):
    """The neighbour that d measures, the boundary's rows, and the candidates drawn and kept for each anchor."""

    neighbour: int
    boundary: int
    draws: int = 600
    kept: int = 200

    @classmethod
    def of(cls, queue: int) -> Self:
        """The authors' 300 and 200, in proportion to their queue of 1,000."""
        return cls(max(2, round(0.3 * queue)), max(ANCHORS, round(0.2 * queue)))


def _farthest(x: Tensor, queues: Tensor, neighbour: int, count: int) -> Tensor:
    """The `count` of x [C, ..., N, D] that lie farthest from their `neighbour`th nearest row of their class's queue."""
    cosines = normalize(x, dim=-1).flatten(1, -2) @ normalize(queues, dim=-1).mT
    nearness = cosines.topk(neighbour, sorted=False).values.amin(dim=-1).view(x.shape[:-1])
    return x.take_along_dim(nearness.argsort(stable=True)[..., :count, None], dim=-2)


def boundary_outliers(queues: Tensor, ranks: Tensor, noise: Tensor, search: Search) -> Tensor:
    """Outliers [C · anchors · kept, D] around the boundary rows that `ranks` [C, anchors] picks, the farthest as 0."""
    classes = max(1, _ENTRIES // (max(ranks.shape[1] * len(noise), queues.shape[1]) * max(queues.shape[1:])))
    found = []
    for rows, chosen in zip(queues.split(classes), ranks.split(classes), strict=True):
        anchors = _farthest(rows, rows, search.neighbour, search.boundary).take_along_dim(chosen[:, :, None], dim=1)
        found.append(_farthest(anchors[:, :, None] + SIGMA * noise, rows, search.neighbour, search.kept).flatten(0, 2))
    return torch.cat(found)


def draw(rng: np.random.Generator, classes: int, dim: int, search: Search) -> tuple[Tensor, Tensor]:
    """Each class's different ranks, and the noise that all share."""
    ranks = rng.random((classes, search.boundary)).argsort(axis=1)[:, :ANCHORS]
    return torch.tensor(ranks), torch.from_numpy(rng.standard_normal((search.draws, dim), np.float32))


class NposConstants(OutlierConstants, CiderConstants):
    compactness_weight: Positive = 10 / 7
    """Weight of the compactness loss."""


class NposLoss(CiderLoss):
    """CIDER's loss + weight · BCE(φ(x), t), where t is 1 for the batch's features and 0 for the outliers."""

    constants, reads_features, dispersion_weight = NposConstants, True, 0.5

    def __init__(self, sizes: Sizes, *, weight: float, start: float, queue: int, **cider: Any) -> None:
        super().__init__(len(sizes.k), sizes.dim, **cider)
        self.weight, self.queues = weight, Queues(sizes, queue, start)
        self.search = Search.of(self.queues.length)
        self.phi = nn.Sequential(nn.Linear(sizes.features, 128), nn.ReLU(), nn.Linear(128, 1))

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(sizes, beta=settings.beta, **constants)

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        assert batch.features is not None
        self.queues.push(batch.features, labels)
        cider, outlier = super().loss(z, labels, batch), z.new_zeros(())
        if self.queues.ready(batch):
            classes, _, dim = self.queues.rows.shape
            ranks, noise = map(batch.to_device, draw(batch.rng, classes, dim, self.search))
            outliers = boundary_outliers(self.queues.rows, ranks, noise, self.search)
            known = torch.cat([z.new_ones(len(z)), z.new_zeros(len(outliers))])
            outlier = binary_cross_entropy_with_logits(self.phi(torch.cat([batch.features, outliers]))[:, 0], known)
        return Loss(cider.total + self.weight * outlier, cider.terms | {"outlier": outlier})

    def warning(self) -> str | None:
        return self.queues.warning()
