"""Prototypes of patches. Each is a Gaussian, and a patch is as strange as the nearest finds it.

    d(x) = min_k (x − μ_k)ᵀ Σ_k⁻¹ (x − μ_k) / D        Σ_k = (S_k + λ σ² I) / (n_k + λ)

S_k is the scatter of a cluster's n_k patches, and σ² the mean variance within clusters. Only the prototypes with the
nearest centres are tried. A plain centre stands for one look of a patch, so a screw's thread at every angle would need
thousands. A Gaussian covers the shifts and turns that good patches go through, and a defect still leads out of it.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky, solve_triangular
from torch.nn.utils.rnn import pad_sequence

MOST_PROTOTYPES, TRIED = 128, 2
PRIOR_PATCHES = 30
"""λ: the round Gaussian that every prototype starts from weighs as much as this many patches."""
LEAST_DISTANCE = 1e-3
_PATCHES_EACH, _CLUSTERED, _SEEDED, _ROUNDS = 64, 12_000, 3_000, 8
_LEAST_VARIANCE = 1e-5  # of tokens, whose own is 1; it matters only where the images are all the same
_ROUNDING = 1e-6  # keeps a scatter from turning singular when nearly all of it is taken out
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


def _clusters(x: Tensor, forming: Tensor, seed: int) -> Tensor:
    """Each patch's cluster [N], by k-means on a sample of the rows `forming`."""
    from sklearn.cluster import KMeans, kmeans_plusplus  # slow to load, and not needed to judge
    from sklearn.exceptions import ConvergenceWarning

    count = max(1, min(MOST_PROTOTYPES, len(x) // _PATCHES_EACH, len(forming)))
    order = torch.randperm(len(forming), generator=torch.Generator().manual_seed(seed))
    sample = x[forming[order[:_CLUSTERED]]].numpy()
    start, _ = kmeans_plusplus(sample[:_SEEDED], count, random_state=seed, n_local_trials=2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = KMeans(count, init=start, max_iter=_ROUNDS).fit(sample).predict(x.numpy())
    return torch.from_numpy(found).unique(return_inverse=True)[1]


def fit_patch_prototypes(x: Tensor, seed: int, forming: Tensor | None = None) -> PatchFit:
    """Prototypes for the patches [N, D] of good images. Their size does not grow with N.

    With `forming`, only those rows decide where the clusters lie. Every patch still joins one, and shapes its Gaussian.
    """
    clusters, dim = _clusters(x, torch.arange(len(x)) if forming is None else forming, seed), x.shape[1]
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


class HeldOutPatches(NamedTuple):
    """Patches `x` [N, D], to be judged as if the fit had lacked its patches `own` [M, D], which went to `clusters`."""

    x: Tensor
    own: Tensor
    clusters: Tensor


class _Sorted(NamedTuple):
    """A case by prototype: the `queries` tried against each, the rows `removed` from its scatter, the patches that it
    has `left` [K], and each query's place in a table of `shape` [N, TRIED]."""

    queries: Sequence[Tensor]
    removed: Sequence[Tensor]
    left: Tensor
    places: Tensor
    shape: torch.Size


def distances_without(fit: PatchFit, cases: Sequence[HeldOutPatches]) -> list[Tensor]:
    """d [N] for each case. They are taken together, so that each whitener is read once.

    Taking patches out of a scatter is a change of low rank, so Woodbury's identity gives this with no new fit.
    """
    dim, each = fit.prototypes.means.shape[1], [_by_prototype(fit, case) for case in cases]
    found: list[list[Tensor]] = [[] for _ in cases]
    for k, whitener in enumerate(fit.prototypes.whiteners):
        rows = [case.queries[k] for case in each] + [case.removed[k] for case in each]
        whitened = torch.cat(rows) @ whitener * (dim / (int(fit.counts[k]) + PRIOR_PATCHES)) ** 0.5
        parts = whitened.split([part.shape[0] for part in rows])
        leverages = _leverages_without(parts[: len(cases)], parts[len(cases) :])
        for so_far, padded, queries in zip(found, leverages, parts, strict=False):
            so_far.append(padded[: queries.shape[0]])
    distances = []
    for case, values in zip(each, found, strict=True):
        weights = (case.left + PRIOR_PATCHES).repeat_interleave(torch.tensor(list(map(len, values))))
        tried = (torch.cat(values) * weights / dim)[case.places].view(case.shape)
        distances.append(tried.amin(dim=1).clamp(min=LEAST_DISTANCE))
    return distances


def _by_prototype(fit: PatchFit, case: HeldOutPatches) -> _Sorted:
    (x, own, clusters), means, count = case, fit.prototypes.means, len(fit.counts)
    left, centred = fit.counts - clusters.bincount(minlength=count), own - means[clusters]
    shifts = torch.zeros_like(means).index_add_(0, clusters, -centred) / left[:, None].clamp(min=1)
    remaining, moved = left.nonzero()[:, 0], means + shifts
    tried = remaining[nearest_means(x, moved[remaining])]
    wanted, order = tried.flatten().sort()
    queries = (x[order // tried.shape[1]] - moved[wanted]).split(wanted.bincount(minlength=count).tolist())
    # A scatter loses the patches themselves, and the step that its mean takes.
    losers, lost = torch.cat([clusters, torch.arange(count)]).sort()
    removed = torch.cat([centred, shifts * left[:, None].to(x.dtype).sqrt()])[lost].split(losers.bincount().tolist())
    return _Sorted(queries, removed, left, order.argsort(), tried.shape)


def _leverages_without(queries: Sequence[Tensor], removed: Sequence[Tensor]) -> Tensor:
    """qᵀ (I − RᵀR)⁻¹ q [cases, most queries], for each row q of a case's `queries`, where R is its `removed`."""
    fewer = [torch.linalg.qr(rows, mode="r").R if rows.shape[0] > rows.shape[1] else rows for rows in removed]
    q, r = (pad_sequence(list(rows), batch_first=True) for rows in (queries, fewer))
    along, kept = r @ q.mT, (1 + _ROUNDING) * torch.eye(r.shape[1], dtype=r.dtype) - r @ r.mT
    return q.square().sum(dim=2) + (along * torch.linalg.solve(kept, along)).sum(dim=1).abs()
