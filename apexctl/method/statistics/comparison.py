"""Telling a gain from noise, over seeds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student


@dataclass(frozen=True)
class Summary:
    """One figure over seeds. What needs two seeds, or a baseline, is None without them."""

    values: list[float]
    mean: float
    std: float | None
    difference: float | None
    difference_ci: tuple[float, float] | None


def summarise(values: Sequence[float], baseline: Sequence[float] | None = None) -> Summary:
    """Mean and spread, and the mean difference from `baseline` seed by seed, with its 95% t interval."""
    seeds, difference, interval = len(values), None, None
    if baseline is not None:
        differences = np.subtract(values, baseline)
        difference = float(differences.mean())
        if seeds > 1:
            margin = float(student.ppf(0.975, seeds - 1) * differences.std(ddof=1) / seeds**0.5)
            interval = (difference - margin, difference + margin)
    spread = float(np.std(values, ddof=1)) if seeds > 1 else None
    return Summary(list(values), float(np.mean(values)), spread, difference, interval)
