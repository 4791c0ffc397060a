"""How many prototypes each class gets (APEX, step 1), and the strategies that the paper compares with it."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import normalize

STARTS = 5
MIN_COMPONENT = 5  # a smaller component has next to no variance, and its likelihood buys any K


@dataclass(frozen=True)
class Sweep:
    """BIC for k = 1, 2, …, NaN where k is not a valid candidate, and why any fit failed."""

    bic: NDArray[np.float64]
    failures: dict[int, str]

    @property
    def k(self) -> int:
        return 1 if np.isnan(self.bic).all() else int(np.nanargmin(self.bic)) + 1


def sweep(features: NDArray[np.floating], k_max: int, covariance: str, pca: int, seed: int) -> Sweep:
    """Fit mixtures to one class's features [n, D]: BIC(k) = params(k, D) · ln n − 2 · ln likelihood(k)."""
    # Copies of one image would pass for a tight mode of their own.
    points = np.unique(normalize(features.astype(np.float64)), axis=0)
    bic, failures = np.full(k_max, np.nan), {}
    if len(points) < 2:
        return Sweep(bic, {})
    if 0 < pca < min(points.shape):
        points = PCA(pca, random_state=seed).fit_transform(points)

    for k in range(1, min(k_max, max(1, len(points) // MIN_COMPONENT)) + 1):
        mixture = GaussianMixture(k, covariance_type=covariance, n_init=STARTS, random_state=seed)
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                components = mixture.fit_predict(points)
        except ValueError as error:
            failures[k] = str(error)
            continue
        if k == 1 or np.bincount(components, minlength=k).min() >= MIN_COMPONENT:
            bic[k - 1] = mixture.bic(points)
    return Sweep(bic, failures)


def apply_strategy(strategy: str, bic_k: list[int], seed: int) -> list[int]:
    """K for each class under a strategy that starts from BIC's choice."""
    rng, k = np.random.default_rng(seed), np.array(bic_k)
    match strategy:
        case "random-uniform":
            k = rng.integers(k.min(), k.max(), size=len(k), endpoint=True)
        case "dirichlet-noise":
            k = 1 + rng.multinomial(k.sum() - len(k), rng.dirichlet(k))
        case "shuffle-bic":
            k = rng.permutation(k)
    return k.tolist()
