import numpy as np
import torch
from scipy.spatial.distance import cdist, mahalanobis

from apexctl.method.patches import prototypes
from apexctl.method.patches.prototypes import (
    PRIOR_PATCHES,
    TRIED,
    HeldOutPatches,
    distances_without,
    fit_patch_prototypes,
)

DIM = 6


def blobs(rng, *counts):
    return [rng.normal(size=(n, DIM)) @ rng.normal(size=(DIM, DIM)) + 40 * rng.normal(size=DIM) for n in counts]


def within(groups):
    return sum(len(group) * group.var(axis=0).mean() for group in groups) / sum(map(len, groups))


def plain_distances(fresh, groups, variance):
    scatters = [len(group) * np.cov(group.T, bias=True) for group in groups]
    precisions = [
        np.linalg.inv((scatter + PRIOR_PATCHES * variance * np.eye(DIM)) / (len(group) + PRIOR_PATCHES))
        for group, scatter in zip(groups, scatters, strict=True)
    ]
    means = [group.mean(axis=0) for group in groups]
    return [
        min(mahalanobis(x, means[k], precisions[k]) ** 2 / DIM for k in nearest[:TRIED])
        for x, nearest in zip(fresh, cdist(fresh, means).argsort(), strict=True)
    ]


def test_distances_are_those_of_the_nearest_shrunk_gaussians(monkeypatch):
    monkeypatch.setattr(prototypes, "MOST_PROTOTYPES", 4)
    rng = np.random.default_rng(0)
    groups = blobs(rng, 900, 300, 200, 100)
    fresh = np.concatenate([group[:10] + 20 * rng.normal(size=(10, DIM)) for group in groups])
    found = fit_patch_prototypes(torch.from_numpy(np.concatenate(groups)), seed=0).prototypes
    np.testing.assert_allclose(found.distances(torch.from_numpy(fresh)), plain_distances(fresh, groups, within(groups)))


def test_leaving_patches_out_gives_the_distances_of_a_fit_without_them(monkeypatch):
    monkeypatch.setattr(prototypes, "MOST_PROTOTYPES", 3)
    groups = blobs(np.random.default_rng(1), 400, 300, 200)
    x = torch.from_numpy(np.concatenate(groups))
    fit = fit_patch_prototypes(x, seed=0)
    counts = [0, 3, 150, 500]  # up to more than the dimensions, and more than a whole cluster
    cases = [HeldOutPatches(x[count::9], x[:count], fit.clusters[:count]) for count in counts]
    for count, case, found in zip(counts, cases, distances_without(fit, cases), strict=True):
        rest = np.split(x[count:].numpy(), np.maximum(0, np.array([400, 700]) - count))
        expected = plain_distances(case.x.numpy(), [group for group in rest if len(group)], within(groups))
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_prototypes_stop_growing():
    few, many = (fit_patch_prototypes(torch.randn(count, 8), seed=0).prototypes for count in (9000, 40_000))
    assert [each.shape for each in few] == [each.shape for each in many]


def test_patches_that_never_vary_still_tell_another_apart():
    prototypes = fit_patch_prototypes(torch.ones(500, 8), seed=0).prototypes
    same, other = prototypes.distances(torch.stack([torch.ones(8), torch.zeros(8)]))
    assert 0 < same < 1 < other < torch.inf
