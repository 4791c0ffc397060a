"""Detection metrics in percent. Scores are higher for images that are more out-of-distribution."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import average_precision_score

Positive = Literal["id", "ood"]
RESAMPLES = 1000
FPR95_MEANING = {
    "id": "the share of OOD images accepted when 95% of ID images are kept",
    "ood": "the share of ID images rejected when 95% of OOD images are caught",
}


@dataclass(frozen=True)
class Metrics:
    fpr95: float
    auroc: float
    aupr_in: float
    aupr_out: float
    fpr95_ci: tuple[float, float]
    auroc_ci: tuple[float, float]


def auroc(id_counts: NDArray[np.int64], ood_counts: NDArray[np.int64]) -> float:
    """The chance that an OOD image outscores an ID one, ties counting half, from counts per rising score."""
    wins = ood_counts @ (id_counts.cumsum() - id_counts / 2)
    return float(100 * wins / (id_counts.sum() * ood_counts.sum()))


def fpr95(id_counts: NDArray[np.int64], ood_counts: NDArray[np.int64], positive: Positive) -> float:
    """The share of negatives let through by the tightest threshold that keeps 95% of the positives."""
    positives, negatives = (id_counts, ood_counts) if positive == "id" else (ood_counts[::-1], id_counts[::-1])
    threshold = np.searchsorted(100 * positives.cumsum(), 95 * positives.sum())
    return float(100 * negatives[: threshold + 1].sum() / negatives.sum())


def detection_metrics(
    id_scores: ArrayLike, ood_scores: ArrayLike, positive: Positive = "id", resamples: int = RESAMPLES
) -> Metrics:
    """All metrics, with 95% bootstrap intervals from resampling both sets of images."""
    known = len(np.asarray(id_scores))
    scores = np.concatenate([id_scores, ood_scores], dtype=np.float64)
    is_ood = np.arange(len(scores)) >= known
    # Sorting once and counting per distinct score makes each resample linear in the number of images.
    distinct, level = np.unique(scores, return_inverse=True)
    sides = (level[:known], level[known:])

    def rates(*levels: NDArray[np.intp]) -> tuple[float, float]:
        id_counts, ood_counts = (np.bincount(side, minlength=len(distinct)) for side in levels)
        return fpr95(id_counts, ood_counts, positive), auroc(id_counts, ood_counts)

    rng = np.random.default_rng(0)
    draws = [rates(*(rng.choice(side, len(side)) for side in sides)) for _ in range(resamples)]
    fpr95_ci, auroc_ci = np.percentile(draws, [2.5, 97.5], axis=0).T.tolist()
    return Metrics(
        *rates(*sides),
        aupr_in=100 * float(average_precision_score(~is_ood, -scores)),
        aupr_out=100 * float(average_precision_score(is_ood, scores)),
        fpr95_ci=tuple(fpr95_ci),
        auroc_ci=tuple(auroc_ci),
    )
