"""Where prototypes start, and how they move."""

import warnings
from collections.abc import Sequence

import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.nn.functional import normalize


def prototype_classes(k: Sequence[int]) -> Tensor:
    """The class [M] of each prototype. A class's prototypes are consecutive."""
    return torch.arange(len(k)).repeat_interleave(torch.tensor(k))


def prototype_slots(k: Sequence[int]) -> Tensor:
    """Each class's prototype indices [C, max K], padded with -1."""
    counts, within = torch.tensor(k)[:, None], torch.arange(max(k))
    return torch.where(within < counts, counts.cumsum(0) - counts + within, -1)


def cluster_centres(z: Tensor, labels: Tensor, k: Sequence[int], seed: int) -> Tensor:
    """Unit prototypes [M, D] at each class's k-means centres, which repeat if it has too few samples."""
    centres = []
    for label, count in enumerate(k):
        members = z[labels == label]
        if count == 1:
            centres.append(members.mean(0, keepdim=True))
            continue
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fit = KMeans(min(count, len(members)), n_init=3, random_state=seed).fit(members.double().numpy())
        found = torch.from_numpy(fit.cluster_centers_).to(z.dtype)
        centres.append(found[torch.arange(count) % len(found)])
    return normalize(torch.cat(centres), dim=1)


def update_prototypes(prototypes: Tensor, z: Tensor, weights: Tensor, beta: float, mean: bool) -> Tensor:
    """p ← normalise((1 − β) p + β Σ_i w_i z_i), differentiable in `z`.

    With `mean`, the sum is divided by Σ_i w_i. A prototype with no weight stays exactly where it is.
    """
    mass = weights.sum(0)[:, None]
    pull = (weights / mass.T.clamp(min=1e-12) if mean else weights).T @ z
    return torch.where(mass > 0, normalize((1 - beta) * prototypes + beta * pull, dim=1), prototypes)
