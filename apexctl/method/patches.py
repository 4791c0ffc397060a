"""Prototypes of patches. Each is a Gaussian, and a patch is as strange as the nearest finds it.

    d(x) = min_k (x − μ_k)ᵀ Σ_k⁻¹ (x − μ_k) / D        Σ_k = (S_k + λ σ² I) / (n_k + λ)

S_k is the scatter of a cluster's n_k patches, and σ² the mean variance within clusters. Only the prototypes with the
nearest centres are tried. A plain centre stands for one look of a patch, so a screw's thread at every angle would need
thousands. A Gaussian covers the shifts and turns that good patches go through, and a defect still leads out of it.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky, solve_triangular

MOST_PROTOTYPES, TRIED = 64, 2
PRIOR_PATCHES = 30
"""λ: the round Gaussian that every prototype starts from weighs as much as this many patches."""
LEAST_DISTANCE = 1e-3
_PATCHES_EACH, _CLUSTERED, _SEEDED, _ROUNDS = 64, 12_000, 3_000, 8
_LEAST_VARIANCE = 1e-5  # of tokens, whose own is 1; it matters only where the images are all the same
_TOGETHER = 8  # prototypes in one product


class PatchPrototypes(NamedTuple):
    """Prototype k is at |(x − means[k]) @ whiteners[k]|², for `means` [K, D] and `whiteners` [K, D, D]."""

    means: Tensor
    whiteners: Tensor

    def distances(self, x: Tensor) -> Tensor:
        """d for patches [..., D]: about 1 for familiar ones. No shape depends on values, as suits a GPU."""
        rows, groups = x.reshape(-1, x.shape[-1]), zip(*(each.split(_TOGETHER) for each in self), strict=True)
        to_all = torch.cat([((rows - means[:, None]) @ whiteners).square().sum(dim=2) for means, whiteners in groups])
        tried = to_all.T.gather(1, nearest_means(rows, self.means))
        return tried.amin(dim=1).clamp(min=LEAST_DISTANCE).view(x.shape[:-1])


class PatchFit(NamedTuple):
    """Prototypes, with the one that each of the fitted patches went to [N], and how many each has [K]."""

    prototypes: PatchPrototypes
    clusters: Tensor
    counts: Tensor


def nearest_means(x: Tensor, means: Tensor) -> Tensor:
    """The prototypes [N, TRIED] that patches [N, D] are tried against."""
    return (x @ means.T - means.square().sum(dim=1) / 2).topk(min(TRIED, len(means)), dim=1).indices


def _clusters(x: Tensor, seed: int) -> Tensor:
    """Each patch's cluster [N], by k-means on a sample."""
    from sklearn.cluster import KMeans, kmeans_plusplus  # slow to load, and not needed to judge
    from sklearn.exceptions import ConvergenceWarning

    count = max(1, min(MOST_PROTOTYPES, len(x) // _PATCHES_EACH))
    sample = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))[:_CLUSTERED]].numpy()
    start, _ = kmeans_plusplus(sample[:_SEEDED], count, random_state=seed, n_local_trials=2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = KMeans(count, init=start, max_iter=_ROUNDS).fit(sample).predict(x.numpy())
    return torch.from_numpy(found).unique(return_inverse=True)[1]


def fit_patch_prototypes(x: Tensor, seed: int) -> PatchFit:
    """Prototypes for the patches [N, D] of good images. Their size does not grow with N."""
    clusters, dim = _clusters(x, seed), x.shape[1]
    counts = clusters.bincount()
    means, matrices = x.new_empty(len(counts), dim), x.new_empty(len(counts), dim, dim)
    for index in range(len(counts)):
        members = x[clusters == index]
        means[index] = members.mean(dim=0)
        members -= means[index]
        matrices[index] = members.T @ members

    variance = max(float(matrices.diagonal(dim1=1, dim2=2).sum()) / x.numel(), _LEAST_VARIANCE)
    identity = torch.eye(dim, dtype=torch.float64)
    for scatter, count in zip(matrices, counts, strict=True):
        covariance = (scatter + PRIOR_PATCHES * variance * identity) / (count + PRIOR_PATCHES)
        scatter.copy_(solve_triangular(cholesky(dim * covariance).mT.to(x.dtype), identity.to(x.dtype), upper=True))
    return PatchFit(PatchPrototypes(means, matrices), clusters, counts)


def distances_without(x: Tensor, fit: PatchFit, own: Tensor, clusters: Tensor) -> Tensor:
    """d for patches [N, D], had the fit lacked the patches `own` [M, D], which went to `clusters` [M].

    Taking patches out of a scatter is a change of low rank, so Woodbury's identity gives this with no new fit.
    """
    (means, whiteners), dim = fit.prototypes, x.shape[1]
    left = fit.counts - clusters.bincount(minlength=len(means))
    shifts = torch.zeros_like(means).index_add_(0, clusters, means[clusters] - own) / left[:, None].clamp(min=1)
    remaining = left.nonzero()[:, 0]
    tried = remaining[nearest_means(x, (means + shifts)[remaining])]
    found = x.new_empty(tried.shape)
    for k in tried.unique().tolist():
        asked, mean, shift, weight = tried == k, means[k], shifts[k], int(fit.counts[k]) + PRIOR_PATCHES
        queries = x[asked.any(dim=1)] - (mean + shift)
        # The scatter loses the patches themselves, and the step that its mean takes.
        rows = torch.cat([queries, own[clusters == k] - mean, shift[None] * int(left[k]) ** 0.5])
        whitened = rows @ whiteners[k] * (dim / weight) ** 0.5
        leverage = _leverage_without(whitened[: len(queries)], whitened[len(queries) :])
        found[asked] = leverage * ((int(left[k]) + PRIOR_PATCHES) / dim)
    return found.amin(dim=1).clamp(min=LEAST_DISTANCE)


def _leverage_without(queries: Tensor, removed: Tensor) -> Tensor:
    """qᵀ (I − RᵀR)⁻¹ q for each row q of `queries`, where R is `removed`."""
    if len(removed) > removed.shape[1]:
        removed = torch.linalg.qr(removed, mode="r").R
    shares, directions = torch.linalg.eigh(removed @ removed.T)
    along = queries @ (removed.T @ directions)
    return queries.square().sum(dim=1) + along.square() @ (1 / (1 - shares).clamp(min=1e-6))
