"""How well anomaly maps find the marked pixels, in percent. A map is higher where a fault is more likely."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from apexctl.errors import InputError
from apexctl.method.statistics.metrics import auroc

BINS = 2**16
FPR_LIMIT = 0.3
_EIGHT_NEIGHBOURS = np.ones((3, 3), dtype=bool)


@dataclass(frozen=True)
class PixelMetrics:
    auroc: float
    aupro: float


def aupro(good_counts: NDArray[np.int64], region_shares: NDArray[np.float64]) -> float:
    """The mean per-region overlap over false-positive rates from 0 to `FPR_LIMIT` (Bergmann et al., 2021).

    Both arrays run over rising scores. In `region_shares` the pixels of each faulty region weigh one in all.
    """
    fpr, overlap = (np.append(0, side[::-1].cumsum() / side.sum()) for side in (good_counts, region_shares))
    inside = fpr < FPR_LIMIT
    crossing = slice(inside.sum() - 1, inside.sum() + 1)
    at_limit = np.interp(FPR_LIMIT, fpr[crossing], overlap[crossing])
    fpr, overlap = np.append(fpr[inside], FPR_LIMIT), np.append(overlap[inside], at_limit)
    return float(100 * np.diff(fpr) @ (overlap[1:] + overlap[:-1]) / 2 / FPR_LIMIT)


def pixel_metrics(
    pairs: Iterable[tuple[NDArray[np.floating], NDArray[np.bool_]]], score_range: tuple[float, float]
) -> PixelMetrics:
    """Pixel AUROC and AUPRO over (map, mask) pairs [H, W] of any shapes. A good image has a mask that is all false.

    Scores are counted in `BINS` equal steps of `score_range`, so memory does not grow with the number of pairs.
    Scores in one step tie, and so do those beyond either end.
    """
    low, high = score_range
    good_counts, faulty_counts = np.zeros((2, BINS), dtype=np.int64)
    region_shares = np.zeros(BINS)
    for heat, mask in pairs:
        if heat.shape != mask.shape:
            raise InputError(f"A mask has the shape {mask.shape} and its map {heat.shape}. Give them one size.")
        if not np.isfinite(heat).all():
            raise ValueError("An anomaly map holds values that are not finite.")
        level = np.clip((heat.astype(np.float64) - low) * (BINS / (high - low)), 0, BINS - 1).astype(np.intp)
        regions = label(mask, _EIGHT_NEIGHBOURS)[0]
        faulty = regions > 0
        region = regions[faulty]
        good_counts += np.bincount(level[~faulty], minlength=BINS)
        faulty_counts += np.bincount(level[faulty], minlength=BINS)
        region_shares += np.bincount(level[faulty], 1 / np.bincount(region)[region], minlength=BINS)
    if not (good_counts.any() and faulty_counts.any()):
        raise InputError(
            f"The masks mark {'every' if faulty_counts.any() else 'no'} pixel as faulty; pixel metrics need both "
            "kinds. Paint the faults white on black."
        )
    # The number of pairs of pixels overflows 64-bit integers at a few thousand large images.
    return PixelMetrics(
        auroc(good_counts.astype(float), faulty_counts.astype(float)), aupro(good_counts, region_shares)
    )
