"""Prototypes of patches. Each is a small Gaussian: a centre, and the few directions in which its patches vary.

    d(x) = min_k (x − μ_k)ᵀ Σ_k⁻¹ (x − μ_k) / D

A plain centre stands for one look of a patch, so a screw's thread at every angle would need thousands. A Gaussian
covers the shifts and turns that good patches go through, and a defect still leads out of it.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

MOST_PROTOTYPES, DIRECTIONS = 128, 48
# Σ_k leans on the covariance that all prototypes share: by this much always, and more where it has few patches.
SHRINKAGE, PRIOR_PATCHES = 0.3, 200
_PATCHES_EACH, _CLUSTERED, _SEEDED, _ROUNDS = 64, 30_000, 8_000, 10


class PatchPrototypes(NamedTuple):
    """With y = (x − centre) @ whitener, prototype k is at |y − means[k]|² / spreads[k] − |axes[k] (y − means[k])|².

    That is a Gaussian whose variance is `spreads` [K] in all directions but those of `axes` [K, R, D].
    """

    centre: Tensor
    whitener: Tensor
    means: Tensor
    spreads: Tensor
    axes: Tensor


def _clusters(x: Tensor, seed: int) -> Tensor:
    """Each patch's cluster [N], by k-means on a sample."""
    from sklearn.cluster import KMeans, kmeans_plusplus  # slow to load, and not needed to judge
    from sklearn.exceptions import ConvergenceWarning

    count = max(1, min(MOST_PROTOTYPES, len(x) // _PATCHES_EACH))
    sample = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))[:_CLUSTERED]].numpy()
    start, _ = kmeans_plusplus(sample[:_SEEDED], count, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = KMeans(count, init=start, max_iter=_ROUNDS).fit(sample).predict(x.numpy())
    return torch.from_numpy(found).unique(return_inverse=True)[1]


def fit_patch_prototypes(x: Tensor, seed: int) -> PatchPrototypes:
    """From the patches [N, D] of good images. The result's size does not grow with N."""
    cluster, dim = _clusters(x, seed), x.shape[1]
    counts = cluster.bincount()
    means, scatters = x.new_empty(len(counts), dim), x.new_empty(len(counts), dim, dim)
    for index in range(len(counts)):
        members = x[cluster == index]
        means[index] = members.mean(dim=0)
        members -= means[index]
        scatters[index] = members.T @ members

    shared, basis = torch.linalg.eigh(scatters.sum(dim=0).double() / len(x))
    whitener = (basis / (shared.clamp(min=0) + 1e-3 * shared.mean() + 1e-9).sqrt()).to(x.dtype)
    own, directions = torch.linalg.eigh(whitener.T @ scatters @ whitener)
    variances = SHRINKAGE + (1 - SHRINKAGE) * (own.clamp(min=0) + PRIOR_PATCHES) / (counts[:, None] + PRIOR_PATCHES)
    kept = min(DIRECTIONS, dim // 2)
    spreads = variances[:, :-kept].mean(dim=1)
    lengths = (1 / spreads[:, None] - 1 / variances[:, -kept:]).clamp(min=0).sqrt()
    axes = (directions[:, :, -kept:].mT * lengths[:, :, None]).contiguous()
    centre = x.mean(dim=0)
    return PatchPrototypes(centre, whitener, (means - centre) @ whitener, spreads, axes)


def patch_distances(x: Tensor, prototypes: PatchPrototypes) -> Tensor:
    """d for patches [..., D]. It is about 1 for a patch like those that were learnt."""
    centre, whitener, means, spreads, axes = prototypes
    y = (x - centre) @ whitener
    squares = y.square().sum(dim=-1, keepdim=True) - 2 * y @ means.T + means.square().sum(dim=1)
    # Each prototype's axes make the largest tensor here. These two fused steps write it once and read it once.
    along = linear(y, axes.flatten(0, 1), -(axes @ means[:, :, None]).flatten()).unflatten(-1, axes.shape[:2])
    excused = torch.linalg.vector_norm(along, dim=-1).square()
    return (squares / spreads - excused).amin(dim=-1).clamp(min=1e-3) / x.shape[-1]
