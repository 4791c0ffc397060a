"""How many prototypes each class gets (APEX, step 1), and the strategies that the paper compares with it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import normalize

STARTS = 5
MIN_COMPONENT = 5  # a smaller component has next to no variance, and its likelihood buys any K
_GROWTH, _MOST_POINTS = 1.2, 2000


@dataclass(frozen=True)
class Sweep:
    """BIC for k = 1, 2, …, NaN where k is not a valid candidate, and why any fit failed."""

    bic: NDArray[np.float64]
    failures: dict[int, str]

    @property
    def k(self) -> int:
        return 1 if np.isnan(self.bic).all() else int(np.nanargmin(self.bic)) + 1


def sweep(
    features: NDArray[np.floating], k_max: int, covariance: str, pca: int, seed: int, k_limit: int | None = None
) -> Sweep:
    """Fit mixtures to one class's features [n, D]: BIC(k) = params(k, D) · ln n − 2 · ln likelihood(k).

    With `k_limit`, k goes on past `k_max` in growing steps for as long as BIC falls, on a sample of a large class.
    """
    features = features[:_MOST_POINTS] if k_limit else features
    # Copies of one image would pass for a tight mode of their own.
    points = np.unique(normalize(features.astype(np.float64)), axis=0)
    bic, failures = np.full(max(k_max, k_limit or 0), np.nan), {}
    if len(points) < 2:
        return Sweep(bic, {})
    if 0 < pca < min(points.shape):
        points = PCA(pca, random_state=seed).fit_transform(points)

    for k in _candidates(bic[: max(1, len(points) // MIN_COMPONENT)], k_max):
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


def _candidates(bic: NDArray[np.float64], k_max: int) -> Iterator[int]:
    """Each k to try. The caller fills `bic` in as it goes."""
    yield from range(1, min(k_max, len(bic)) + 1)
    k = k_max
    while k < len(bic) and Sweep(bic, {}).k * _GROWTH**2 > k:
        k = min(len(bic), math.ceil(k * _GROWTH))
        yield k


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
