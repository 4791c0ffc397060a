import numpy as np
import torch
from scipy.spatial.distance import mahalanobis

from apexctl.method import patches
from apexctl.method.patches import fit_patch_prototypes, patch_distances


def test_distances_are_those_of_shrunk_gaussians_with_their_small_variances_levelled(monkeypatch):
    monkeypatch.setattr(patches, "MOST_PROTOTYPES", 2)
    rng, dim = np.random.default_rng(0), 6
    groups = [rng.normal(size=(n, dim)) @ rng.normal(size=(dim, dim)) + at for n, at in ((900, 0), (300, 40))]
    fresh = np.concatenate([group[:10] + rng.normal(size=(10, dim)) for group in groups])

    scatters = [len(group) * np.cov(group.T, bias=True) for group in groups]
    shared = sum(scatters) / 1200
    root = np.linalg.cholesky(shared + 1e-3 * np.trace(shared) / dim * np.eye(dim))
    expected = []
    for group, scatter in zip(groups, scatters, strict=True):
        covariance = 0.3 * root @ root.T + 0.7 * (scatter + 200 * root @ root.T) / (len(group) + 200)
        variances, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
        variances[:3] = variances[:3].mean()
        precision = np.linalg.inv(root @ (axes * variances) @ axes.T @ root.T)
        expected.append([mahalanobis(x, group.mean(0), precision) ** 2 / dim for x in fresh])

    prototypes = fit_patch_prototypes(torch.from_numpy(np.concatenate(groups)), seed=0)
    np.testing.assert_allclose(patch_distances(torch.from_numpy(fresh), prototypes), np.min(expected, 0), rtol=1e-6)


def test_the_prototypes_stop_growing():
    few, many = (fit_patch_prototypes(torch.randn(count, 8), seed=0) for count in (9000, 40_000))
    assert [each.shape for each in few] == [each.shape for each in many]


def test_patches_that_never_vary_still_tell_another_apart():
    prototypes = fit_patch_prototypes(torch.ones(500, 8), seed=0)
    same, other = patch_distances(torch.stack([torch.ones(8), torch.zeros(8)]), prototypes)
    assert 0 < same < 1 < other < torch.inf
