"""Exact tests on counts of flagged images."""

import math

from apexctl.method.statistics.calibration import threshold_rank


def at_most(successes: int, trials: int, chance: float) -> float:
    """The probability of no more than so many successes, under the binomial law."""
    return sum(math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(successes + 1))


def alarms_p_value(alarms: int, images: int, rate: float, calibration: int, worth: float | None = None) -> float:
    """The probability that a sound detector flags at least `alarms` of so many fresh known `images`.

    Its own rate is a draw from a Beta law that the `calibration` scores set, so the count is beta-binomial. If those
    are not independent, `worth` is the number of independent ones that they are as good as.
    """
    rank, scale = threshold_rank(calibration, rate), (worth or calibration) / calibration
    a, b = scale * rank, scale * (calibration + 1 - rank)
    ways = ((k, math.log(math.comb(images, k))) for k in range(alarms, images + 1))
    return sum(math.exp(log_ways + _log_beta(a + k, b + images - k) - _log_beta(a, b)) for k, log_ways in ways)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
