"""Clusters within each class, where prototypes start."""

import warnings
from collections.abc import Sequence

import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.nn.functional import normalize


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
