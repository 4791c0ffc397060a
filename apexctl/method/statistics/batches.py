"""Answers about a whole batch of images: which to flag at a false-discovery rate, and whether it has drifted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

DRIFT_LEVEL = 0.01
MIN_DRIFT_IMAGES = 10


def benjamini_hochberg(p: Tensor, rate: float) -> float:
    """The largest p-value to flag, or 0: the largest p_(k) ≤ k · rate / m.

    Conformal p-values share a calibration set, but depend on each other in a way that keeps the bound
    (Bates et al., arXiv 2104.08279).
    """
    ordered = p.double().sort().values
    passing = ordered[ordered * len(p) <= rate * torch.arange(1, len(p) + 1).double()]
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


def drift(scores: Tensor, calibration: Tensor) -> Drift | None:
    """A Mann-Whitney test of whether the batch scores higher than the calibration images; None if it is too small.

    It is one-sided, because a batch that looks more familiar does no harm, and after cross-fitting is to be expected.
    """
    scores = scores.nan_to_num(torch.inf).unique()  # copies of a file are one piece of evidence
    if len(scores) < MIN_DRIFT_IMAGES:
        return None
    from scipy.stats import mannwhitneyu  # slow to load, and not needed for a single verdict

    wins, p_value = mannwhitneyu(scores.numpy(), calibration.numpy(), alternative="greater")
    return Drift(
        bool(p_value <= DRIFT_LEVEL), float(p_value), DRIFT_LEVEL, float(wins) / len(scores) / len(calibration)
    )
