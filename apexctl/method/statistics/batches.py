"""Answers about a whole batch of images: which to flag at a false-discovery rate, and whether it has drifted."""

import math
from dataclasses import dataclass

import numpy as np

from apexctl.method.statistics.calibration import Scores

DRIFT_LEVEL = 0.01
MIN_DRIFT_IMAGES = 10


def benjamini_hochberg(p: Scores, rate: float, counts: Scores | None = None) -> float:
    """The largest p-value to flag, or 0: the largest p_(k) ≤ k · rate / m. Each p may stand for `counts` images.

    Conformal p-values share a calibration set, but depend on each other in a way that keeps the bound
    (Bates et al., arXiv 2104.08279).
    """
    order = np.argsort(p)
    ordered, ranks = p[order].astype(np.float64), np.arange(1, len(p) + 1) if counts is None else counts[order].cumsum()
    passing = ordered[ordered * ranks[-1:] <= rate * ranks]
    return float(passing[-1]) if len(passing) else 0.0


def fewest_discoveries(batch: int, calibration: int, rate: float) -> int:
    """No p-value is under 1 / (n + 1), so Benjamini-Hochberg flags either none of a batch or at least this many."""
    return math.ceil(batch / ((calibration + 1) * rate))


@dataclass(frozen=True)
class Drift:
    """`stranger_share` is the chance that an image of the batch outscores a calibration image: 0.5 with no drift."""

    drifted: bool
    p_value: float
    level: float
    stranger_share: float


def drift(scores: Scores, calibration: Scores) -> Drift | None:
    """A Mann-Whitney test of whether the batch scores higher than the calibration images; None if it is too small.

    It is one-sided, because a batch that looks more familiar does no harm, and after cross-fitting is to be expected.
    """
    scores = np.unique(np.nan_to_num(scores, nan=np.inf))  # copies of a file are one piece of evidence
    if len(scores) < MIN_DRIFT_IMAGES:
        return None
    wins, p_value = _mann_whitney(scores, calibration)
    return Drift(p_value <= DRIFT_LEVEL, p_value, DRIFT_LEVEL, wins / len(scores) / len(calibration))


def _mann_whitney(first: Scores, second: Scores) -> tuple[float, float]:
    """The pairs that `first` wins, ties counting half, and the one-sided p-value by the normal approximation."""
    ordered, pairs, count = np.sort(second), len(first) * len(second), len(first) + len(second)
    wins = float(np.searchsorted(ordered, first, "left").sum() + np.searchsorted(ordered, first, "right").sum()) / 2
    ties = np.unique(np.concatenate([first, second]), return_counts=True)[1].astype(np.float64)
    variance = pairs / 12 * (count + 1 - (ties**3 - ties).sum() / (count * (count - 1)))
    return wins, math.erfc((wins - pairs / 2 - 0.5) / math.sqrt(2 * variance)) / 2
