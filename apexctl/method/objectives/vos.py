"""VOS: Du et al., "Learning What You Don't Know by Virtual Outlier Synthesis", arXiv 2202.01197."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from apexctl.method.objectives.base import Batch, Loss, Objective, Sizes
from apexctl.method.objectives.outliers import OutlierConstants, Queues
from apexctl.method.settings import PrototypeSettings

DRAWS, RIDGE = 10_000, 1e-4


def least_likely(rng: np.random.Generator, classes: int, dim: int, draws: int = DRAWS) -> Tensor:
    """For each class, the longest of `draws` standard normal vectors [C, D], without drawing them all.

    Its direction is uniform, and its squared length is the largest of that many χ² values.
    """
    from scipy.special import chdtri  # every command loads the objectives, and only this one needs SciPy

    direction = rng.standard_normal((classes, dim))
    squared = chdtri(dim, -np.expm1(-rng.standard_exponential((classes, 1)) / draws))
    return torch.from_numpy(direction * np.sqrt(squared) / np.linalg.norm(direction, axis=1, keepdims=True)).float()


def virtual_outliers(queues: Tensor, noise: Tensor) -> Tensor:
    """v_c = μ_c + A ε_c, where A Aᵀ is the covariance that the queues [C, Q, D] share."""
    means = queues.mean(dim=1)
    centred = (queues - means[:, None]).flatten(0, 1)
    covariance = (centred.T @ centred / len(centred)).to("cpu" if queues.is_mps else queues.device).double()
    covariance.diagonal().add_(RIDGE)
    factor, failed = torch.linalg.cholesky_ex(covariance)  # checking on the host would wait for the device
    return means + noise @ factor.masked_fill(failed > 0, torch.nan).to(noise.dtype).to(noise.device).T


def weighted_energy(logits: Tensor, weights: Tensor) -> Tensor:
    """e = log Σ_c max(w_c, 0) · exp f_c."""
    top = logits.amax(dim=1).detach()
    return top + ((logits - top[:, None]).exp() @ weights.relu()).clamp(min=1e-30).log()


class VosLoss(Objective):
    """L = CE(f(h), y) + weight · CE(φ(e(x)), t), where t is 1 for the batch and 0 for one outlier of each class."""

    own_scorer, constants, offers, reads_features = "energy", OutlierConstants, "logits", True

    def __init__(self, sizes: Sizes, *, weight: float, start: float, queue: int) -> None:
        super().__init__()
        self.weight, self.queues = weight, Queues(sizes, queue, start)
        self.energy_weights, self.phi = nn.Parameter(torch.rand(len(sizes.k))), nn.Linear(1, 2)

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(sizes, **constants)

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        assert batch.features is not None and batch.head is not None
        self.queues.push(batch.features, labels)
        classification, outlier = cross_entropy(z, labels), z.new_zeros(())
        if self.queues.ready(batch):
            classes, _, dim = self.queues.rows.shape
            noise = batch.to_device(least_likely(batch.rng, classes, dim))
            logits = torch.cat([z, batch.head(virtual_outliers(self.queues.rows, noise))])
            known = torch.cat([torch.ones_like(labels), labels.new_zeros(classes)])
            outlier = cross_entropy(self.phi(weighted_energy(logits, self.energy_weights)[:, None]), known)
        return Loss(classification + self.weight * outlier, {"classification": classification, "outlier": outlier})

    def warning(self) -> str | None:
        return self.queues.warning()
