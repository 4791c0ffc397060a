"""Clusters within each class: where prototypes start, and the modes that scoring asks."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

_ROUNDS = 12


def cluster_centres(z: Tensor, labels: Tensor, k: Sequence[int], seed: int) -> Tensor:
    """Unit prototypes [M, D] at each class's k-means centres, which repeat if it has too few samples."""
    from sklearn.cluster import KMeans  # slow to load, and not needed to judge
    from sklearn.exceptions import ConvergenceWarning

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


def modes(x: Tensor, labels: Tensor, size: float, seed: int) -> Tensor:
    """Each unit vector's mode [N], by spherical k-means within its class, with about `size` images to a mode."""
    generator, found, count = torch.Generator().manual_seed(seed), torch.empty_like(labels), 0
    for label in labels.unique():
        members = x[labels == label]
        centres = members[torch.randperm(len(members), generator=generator)[: max(1, round(len(members) / size))]]
        for _ in range(_ROUNDS):
            nearest = (members @ centres.T).argmax(dim=1)
            centres = normalize(torch.zeros_like(centres).index_add_(0, nearest, members), dim=1)
        used, nearest = nearest.unique(return_inverse=True)
        found[labels == label], count = count + nearest, count + len(used)
    return found
