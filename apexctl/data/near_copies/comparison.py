"""How far two thumbnails differ in their detail once they are aligned."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apexctl.data.images.decode import Pixels
from apexctl.data.near_copies.alignment import displacement, refined_warps, rough_warps, warped
from apexctl.data.near_copies.filters import Floats, blur, from_spectrum, relief, spectrum, times, window
from apexctl.data.near_copies.thumbnails import SIDE

_MARGIN, _BLOCK = 4, 8
_LEAST_PEAK = 0.25  # a lower phase correlation is chance, and not worth refining
_ROUNDING = 1.0  # the squared slope, in grey levels, that is too faint to count
_ACROSS_EDGE = 0.03  # the share of an edge's energy that resampling may leave along it
_NOISE_GAIN, _JPEG_GAIN = 8, 16  # from the squared curvature of noise to a generous bound on its squared slope
_MOST_NOISE = 3.0  # squared curvature; more than this is a pattern
_SPARSE = 38  # directions that agree, of two in each of the 49 blocks
_REPETITIVE, _SYMMETRIC = 0.7, 0.8
_IN_PLACE, _MOVE_PENALTY = 0.3, 0.1  # pixels; mismatch


class Comparison(NamedTuple):
    """One value for each pair.

    `mismatch` is the share of the detail that differs: 0 for equal pictures and near 1 for unrelated ones.
    `excess` is the part of that which noise does not explain. `fineness` is the ratio of shared curvature to shared
    slope, which is near 0 for mere shading.
    """

    mismatch: Floats
    excess: Floats
    fineness: Floats


def compare(first: Pixels, second: Pixels) -> Comparison:
    """Compare thumbnails [pairs, SIDE, SIDE], row by row."""
    fixed, moving = relief(first), relief(second)
    warps, peaks = rough_warps(fixed, moving)
    runner_up, peak = np.sort(peaks)[:, -2:].T
    values = np.array([[1], [1], [0]], np.float32).repeat(len(first), 1)
    if (near := peak > _LEAST_PEAK).any():
        warps = refined_warps(fixed[near], moving[near], warps[near])
        repetitive = _repetition(fixed[near]) > _REPETITIVE
        symmetric = (runner_up > _SYMMETRIC * peak)[near]
        values[:, near] = _compare_aligned(first[near], second[near], warps, repetitive, symmetric)
    return Comparison(*values)


def _compare_aligned(
    first: Pixels, second: Pixels, warps: Floats, repetitive: NDArray[np.bool_], symmetric: NDArray[np.bool_]
) -> Comparison:
    """Compare slopes block by block, with each block's directions weighted equally.

    Parts on a fixture share their strong edges and differ along them, so a plain correlation would call them equal.
    """
    a, (b, inside) = blur(first, 1.0), warped(blur(second, 1.0), warps)
    unclipped = (np.maximum(a, b) < 250) & (np.minimum(a, b) > 3)  # clipping erases detail
    usable = _inner(inside & unclipped).astype(np.float32)
    (ax, ay, a_curve), (bx, by, b_curve) = _derivatives(a, usable), _derivatives(b, usable)
    aa, bb, ab = _products(ax, ay, ax, ay), _products(bx, by, bx, by), _products(ax, ay, bx, by)
    gain = np.sqrt((aa[0] + aa[1] + _ROUNDING) / (bb[0] + bb[1] + _ROUNDING))
    total = aa / gain + bb * gain
    floor = _ROUNDING + _ACROSS_EDGE * (total[0] + total[1])
    xx, yy, xy = total[0] + floor, total[1] + floor, total[2]
    whitening = np.stack([yy, xx, -2 * xy]) / (xx * yy - xy**2)  # a dot product with it is tr(M⁻¹ ·)
    detail, differing = (whitening * total).sum(0), (whitening * (total - 2 * ab)).sum(0)

    # Noise is everywhere, so the quietest blocks show its level; a mark on a part is in a few blocks only.
    area, shared_curve = _block_means(usable), _block_means(a_curve * b_curve)
    residual = _block_means(a_curve**2) / gain + _block_means(b_curve**2) * gain - 2 * shared_curve
    noise = _quantile(residual / area.clip(min=0.25), area >= 0.25, 0.04).clip(max=_MOST_NOISE)
    # Heavy noise comes from compression, which is worse in the busy blocks. That excuse is for pairs that match in one
    # orientation only: round parts would pass with it.
    allowance = (_NOISE_GAIN + _JPEG_GAIN * noise * ~symmetric[:, None]) * noise * area * (whitening[0] + whitening[1])

    # A regular pattern, or a plain shape on a plain ground, matches all others of its kind once it is moved and its
    # noise is excused. So it gets neither excuse.
    generic = repetitive | ((detail - differing).sum(1) < _SPARSE)
    moved = generic & (displacement(warps) * SIDE / 2 > _IN_PLACE)
    unexplained = (differing - allowance * ~generic[:, None]).clip(min=0)
    whole = detail.sum(1) + 0.05  # two flat pictures have a mismatch of 1
    return Comparison(
        (differing.sum(1) + 0.05) / whole + _MOVE_PENALTY * moved,
        unexplained.sum(1) / whole + _MOVE_PENALTY * moved,
        shared_curve.sum(1) / (np.abs((ab[0] + ab[1]).sum(1)) + _ROUNDING),
    )


def _quantile(values: Floats, counted: NDArray[np.bool_], share: float) -> Floats:
    """Of each row's `counted` values, or 0 if it has none: [rows, 1]. `np.nanquantile` would loop over the rows."""
    ordered = np.nan_to_num(np.sort(np.where(counted, values, np.nan)))
    weight, place = np.modf(share * (counted.sum(1, keepdims=True) - 1).clip(min=0))
    low, high = (np.take_along_axis(ordered, place.astype(int) + step, 1) for step in (0, 1))
    return np.asarray(low + weight * (high - low))


def _repetition(reliefs: Floats) -> Floats:
    """How far a picture's correlation with itself swings at a distance: near 1 for stripes or checks."""
    side = reliefs.shape[-1]
    waves = spectrum(reliefs * window(side))
    correlation = from_spectrum(waves * waves.conj())
    lag = np.fft.fftfreq(side, 1 / side)
    crest = (correlation * (np.hypot(lag[:, None], lag) >= 4)).max((1, 2))
    return np.asarray((crest - correlation.min((1, 2))) / (2 * correlation[:, 0, 0] + 1e-6))


def _inner(images: NDArray[Any], dx: int = 0, dy: int = 0) -> NDArray[Any]:
    return images[:, _MARGIN + dy : dy - _MARGIN, _MARGIN + dx : dx - _MARGIN]


def _derivatives(images: Floats, usable: Floats) -> tuple[Floats, Floats, Floats]:
    """The slopes in x and y, and the curvature (the Laplacian)."""
    right, left, below, above = (_inner(images, *step) for step in ((1, 0), (-1, 0), (0, 1), (0, -1)))
    return (
        (right - left) * usable,
        (below - above) * usable,
        (right + left + below + above - 4 * _inner(images)) * usable,
    )


def _products(ax: Floats, ay: Floats, bx: Floats, by: Floats) -> Floats:
    """The entries xx, yy and xy of each block's symmetric structure tensor: [3, pairs, blocks]."""
    return np.stack([_block_means(ax * bx), _block_means(ay * by), _block_means(ax * by + ay * bx) / 2])


def _block_means(images: Floats) -> Floats:
    pool = np.eye(images.shape[-1] // _BLOCK, dtype=np.float32).repeat(_BLOCK, 1) / _BLOCK  # faster than a mean
    return (pool @ times(images, pool.T)).reshape(len(images), -1)
