"""From a score to a verdict with a known false-alarm rate: conformal p-values."""

import math

import torch
from torch import Tensor

from apexctl.errors import InputError, counted

DEFAULT_RATE = 0.05


def _rounded_up(calibration: Tensor) -> Tensor:
    """A calibration image must tie with its own score under another batch's or runtime's rounding.

    Raising the scores can only lower the false-alarm rate.
    """
    return calibration + 5e-5 * (calibration.abs() + calibration.abs().mean())


def p_values(scores: Tensor, calibration: Tensor) -> Tensor:
    """p = (1 + number of calibration scores ≥ s) / (n + 1), in float64. A NaN score gets the lowest p."""
    at_least = (_rounded_up(calibration) >= scores[:, None]).sum(dim=1)
    return (1 + at_least).double() / (len(calibration) + 1)


def images_needed(rate: float) -> int:
    """The fewest calibration images with which a p-value can reach `rate`."""
    estimate = math.ceil(1 / rate) - 1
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


def threshold(calibration: Tensor, rate: float) -> float:
    """The score above which p ≤ `rate`; infinite if the rate cannot be met."""
    reachable = torch.arange(1, len(calibration) + 1).double() / (len(calibration) + 1)
    rank = int((reachable <= rate).sum())
    return float(_rounded_up(calibration).sort(descending=True).values[rank - 1]) if rank else math.inf


def assign_folds(labels: Tensor, content: Tensor, folds: int) -> Tensor:
    """Deal each class's images into folds [N] for cross-fitting.

    Images with equal `content` share a fold. A class that would lie wholly in one gets -1, and is never held out.
    """
    fold, dealt = torch.full((int(content.max()) + 1,), -2), 0
    classes = [content[labels == label].unique() for label in labels.unique()]
    for own in classes:
        new = own[fold[own] == -2]
        fold[new] = (dealt + torch.arange(len(new))) % folds if len(own) > 1 else -1
        dealt += len(new) if len(own) > 1 else 0
    for own in classes:
        if len(fold[own].unique()) == 1:
            fold[own] = -1
    return fold[content]
