"""How far two thumbnails differ in their detail once they are aligned."""

from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.data.near_copies.alignment import displacement, refined_warps, rough_warps, warped
from apexctl.data.near_copies.thumbnails import SIDE, blur, relief, window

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

    mismatch: Tensor
    excess: Tensor
    fineness: Tensor


def compare(first: Tensor, second: Tensor) -> Comparison:
    """Compare thumbnails [pairs, SIDE, SIDE], row by row."""
    fixed, moving = relief(first), relief(second)
    warps, peaks = rough_warps(fixed, moving)
    peak, runner_up = peaks.topk(2).values.T
    values = torch.tensor([[1.0], [1.0], [0.0]]).repeat(1, len(first))
    if (near := peak > _LEAST_PEAK).any():
        warps = refined_warps(fixed[near], moving[near], warps[near])
        repetitive = _repetition(fixed[near]) > _REPETITIVE
        symmetric = (runner_up > _SYMMETRIC * peak)[near]
        values[:, near] = torch.stack(_compare_aligned(first[near], second[near], warps, repetitive, symmetric))
    return Comparison(*values)


def _compare_aligned(first: Tensor, second: Tensor, warps: Tensor, repetitive: Tensor, symmetric: Tensor) -> Comparison:
    """Compare slopes block by block, with each block's directions weighted equally.

    Parts on a fixture share their strong edges and differ along them, so a plain correlation would call them equal.
    """
    a, (b, inside) = blur(first.float(), 1.0), warped(blur(second.float(), 1.0), warps)
    usable = _inner(inside & (a.maximum(b) < 250) & (a.minimum(b) > 3)).float()  # clipping erases detail
    (ax, ay, a_curve), (bx, by, b_curve) = _derivatives(a, usable), _derivatives(b, usable)
    aa, bb, ab = _products(ax, ay, ax, ay), _products(bx, by, bx, by), _products(ax, ay, bx, by)
    gain = ((aa[0] + aa[1] + _ROUNDING) / (bb[0] + bb[1] + _ROUNDING)).sqrt()
    total = aa / gain + bb * gain
    floor = _ROUNDING + _ACROSS_EDGE * (total[0] + total[1])
    xx, yy, xy = total[0] + floor, total[1] + floor, total[2]
    whitening = torch.stack([yy, xx, -2 * xy]) / (xx * yy - xy**2)  # a dot product with it is tr(M⁻¹ ·)
    detail, differing = (whitening * total).sum(0), (whitening * (total - 2 * ab)).sum(0)

    # Noise is everywhere, so the quietest blocks show its level; a mark on a part is in a few blocks only.
    area, shared_curve = _block_means(usable), _block_means(a_curve * b_curve)
    residual = _block_means(a_curve**2) / gain + _block_means(b_curve**2) * gain - 2 * shared_curve
    noise = (residual / area).masked_fill(area < 0.25, torch.nan).nanquantile(0.04, 1, keepdim=True).nan_to_num()
    noise = noise.clamp(max=_MOST_NOISE)
    # Heavy noise comes from compression, which is worse in the busy blocks. That excuse is for pairs that match in one
    # orientation only: round parts would pass with it.
    allowance = (_NOISE_GAIN + _JPEG_GAIN * noise * ~symmetric[:, None]) * noise * area * (whitening[0] + whitening[1])

    # A regular pattern, or a plain shape on a plain ground, matches all others of its kind once it is moved and its
    # noise is excused. So it gets neither excuse.
    generic = repetitive | ((detail - differing).sum(1) < _SPARSE)
    moved = generic & (displacement(warps) * SIDE / 2 > _IN_PLACE)
    unexplained = (differing - allowance * ~generic[:, None]).clamp(min=0)
    whole = detail.sum(1) + 0.05  # two flat pictures have a mismatch of 1
    return Comparison(
        (differing.sum(1) + 0.05) / whole + _MOVE_PENALTY * moved,
        unexplained.sum(1) / whole + _MOVE_PENALTY * moved,
        shared_curve.sum(1) / ((ab[0] + ab[1]).sum(1).abs() + _ROUNDING),
    )


def _repetition(reliefs: Tensor) -> Tensor:
    """How far a picture's correlation with itself swings at a distance: near 1 for stripes or checks."""
    side = reliefs.shape[-1]
    spectrum = torch.fft.rfft2(reliefs * window(side))
    correlation = torch.fft.irfft2(spectrum * spectrum.conj())
    lag = torch.fft.fftfreq(side, 1 / side)
    crest = (correlation * (torch.hypot(lag[:, None], lag) >= 4)).amax((1, 2))
    return (crest - correlation.amin((1, 2))) / (2 * correlation[:, 0, 0] + 1e-6)


def _inner(images: Tensor, dx: int = 0, dy: int = 0) -> Tensor:
    return images[:, _MARGIN + dy : dy - _MARGIN, _MARGIN + dx : dx - _MARGIN]


def _derivatives(images: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The slopes in x and y, and the curvature (the Laplacian)."""
    right, left, below, above = (_inner(images, *step) for step in ((1, 0), (-1, 0), (0, 1), (0, -1)))
    return (
        (right - left) * usable,
        (below - above) * usable,
        (right + left + below + above - 4 * _inner(images)) * usable,
    )


def _products(ax: Tensor, ay: Tensor, bx: Tensor, by: Tensor) -> Tensor:
    """The entries xx, yy and xy of each block's symmetric structure tensor: [3, pairs, blocks]."""
    return torch.stack([_block_means(ax * bx), _block_means(ay * by), _block_means(ax * by + ay * bx) / 2])


def _block_means(images: Tensor) -> Tensor:
    pool = torch.eye(images.shape[-1] // _BLOCK).repeat_interleave(_BLOCK, 1) / _BLOCK  # faster than avg_pool2d
    return (pool @ (images @ pool.T)).flatten(1)
