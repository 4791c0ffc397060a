"""From a score to a verdict with a known false-alarm rate: conformal p-values."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apexctl.errors import InputError, counted

Scores = NDArray[np.floating[Any]]

DEFAULT_RATE = 0.05


def rounded_up(calibration: Scores) -> Scores:
    """The calibration scores, sorted, and raised so that an image ties with itself under any runtime's rounding.

    Raising the scores can only lower the false-alarm rate.
    """
    return np.sort(calibration + 5e-5 * (np.abs(calibration) + np.abs(calibration).mean()))


def p_values(scores: Scores, calibration: Scores) -> NDArray[np.float64]:
    """p = (1 + number of calibration scores ≥ s) / (n + 1). A NaN score gets the lowest p."""
    at_least = len(calibration) - np.searchsorted(rounded_up(calibration), scores)
    return (1 + at_least) / (len(calibration) + 1)


def images_needed(rate: float) -> int:
    """The fewest calibration images with which a p-value can reach `rate`."""
    estimate = math.ceil(1 / Fraction(rate)) - 1  # exactly, as a float overflows for a tiny rate
    return next(n for n in (estimate - 1, estimate, estimate + 1) if 1 / (n + 1) <= rate)


def check_rate(rate: float, images: int, kind: str = "false-alarm") -> None:
    """Refuse a rate at which `images` calibration scores could never flag anything."""
    if not 0 < rate < 1:
        raise InputError(f"The {kind} rate is {rate:g}; it must lie between 0 and 1, such as 0.05 for 5%.")
    if 1 / (images + 1) > rate:
        raise InputError(
            f"A {kind} rate of {rate:g} needs {counted(images_needed(rate), 'calibration image')}, and this "
            f"run has {images:,}. Choose a rate of {math.ceil(1e4 / (images + 1)) / 1e4:g} or more, or run "
            "`apexctl calibrate FOLDER` on more known images."
        )


def threshold_rank(images: int, rate: float) -> int:
    """Which of so many calibration scores, counted from the highest, is the threshold; 0 if `rate` cannot be met."""
    return int((np.arange(1, images + 1) / (images + 1) <= rate).sum())


def threshold(calibration: Scores, rate: float) -> float:
    """The score above which p ≤ `rate`; infinite if the rate cannot be met."""
    rank = threshold_rank(len(calibration), rate)
    return float(rounded_up(calibration)[-rank]) if rank else math.inf
