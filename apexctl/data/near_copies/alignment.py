"""Laying one thumbnail over another: a flip or quarter turn, then a slight affine warp."""

import functools

import numpy as np
from numpy.typing import NDArray

from apexctl.data.near_copies.filters import Floats, from_spectrum, spectrum, times, window

_LARGEST_SHIFT = 6  # in pixels of a relief
_STEPS = 4
# The flips and quarter turns, in the order of `_turned`, as maps of the coordinates (x, y).
_FLIPS = np.array([np.diag(signs) for signs in ([1, 1], [-1, 1], [1, -1], [-1, -1])], np.float32)
_TURNS = np.concatenate([_FLIPS, _FLIPS[:, ::-1]])


def _turned(images: Floats) -> Floats:
    return np.stack([np.flip(x, axes) for x in (images, images.mT) for axes in ((), (2,), (1,), (1, 2))], 1)


@functools.cache
def _coordinates(side: int) -> Floats:
    """(x, y, 1) of each pixel, with the frame from -1 to 1: [3, side²]."""
    axis = (2 * np.arange(side) + 1) / side - 1
    return np.stack([np.tile(axis, side), axis.repeat(side), np.ones(side**2)], dtype=np.float32)


def warped(images: Floats, warps: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The images read at the places that `warps` [n, 2, 3] give, and which of those lie well within the frame."""
    count, side = images.shape[:2]
    places = times(warps, _coordinates(side))
    inside = (np.abs(places) < 0.9).all(1)
    places = (places * (side / 2) + (side - 1) / 2).clip(0, side - 1.001)
    corners = np.floor(places)
    across, down = (places - corners).swapaxes(0, 1)
    index = (corners[:, 1] * side + corners[:, 0]).astype(np.intp) + side**2 * np.arange(count)[:, None]
    a, b, c, d = (images.ravel()[offset:].take(index, mode="clip") for offset in (0, 1, side, side + 1))
    above, below = a + across * (b - a), c + across * (d - c)
    return (above + down * (below - above)).reshape(images.shape), np.reshape(inside, images.shape)


def rough_warps(fixed: Floats, moving: Floats) -> tuple[Floats, Floats]:
    """The turn and shift with the highest phase correlation between two reliefs, and each turn's peak [n, 8]."""
    count, side = fixed.shape[:2]

    def phases(images: Floats) -> Floats:
        waves = spectrum(images * window(side))
        power = waves.real**2 + waves.imag**2
        white = from_spectrum(waves * (power + 0.1 * power.mean((1, 2), keepdims=True) + 1e-6) ** -0.4)
        return np.asarray(white / (np.linalg.norm(white, axis=(1, 2), keepdims=True) + 1e-6))

    shifts = np.arange(-_LARGEST_SHIFT, _LARGEST_SHIFT + 1)
    correlations = from_spectrum(spectrum(_turned(phases(moving))) * spectrum(phases(fixed)).conj()[:, None], shifts)
    turn, y, x = np.unravel_index(correlations.reshape(count, -1).argmax(1), correlations.shape[1:])
    shift = np.stack([shifts[x], shifts[y]], 1, dtype=np.float32) * 2 / side
    return np.concatenate([_TURNS[turn], _TURNS[turn] @ shift[:, :, None]], 2), correlations.max((2, 3))


def refined_warps(fixed: Floats, moving: Floats, warps: Floats) -> Floats:
    """Gauss-Newton steps on the squared difference, linearised about `fixed` so that they share one Hessian."""
    count, side = fixed.shape[:2]
    dy, dx = np.gradient(fixed, 2 / side, axis=(1, 2))
    jacobian = (np.stack([dx, dy], 1).reshape(count, 2, 1, -1) * _coordinates(side)).reshape(count, 6, -1)
    weighted = jacobian * window(side).ravel()
    hessian = weighted @ jacobian.mT
    damping = 1e-3 * np.linalg.diagonal(hessian).mean(1) + 1e-3
    inverse = np.linalg.inv(hessian + damping[:, None, None] * np.eye(6, dtype=np.float32))
    for _ in range(_STEPS):
        values, inside = warped(moving, warps)
        error = ((fixed - values) * inside).reshape(count, -1, 1)
        warps = warps + warps[:, :, :2] @ (inverse @ (weighted @ error)).reshape(count, 2, 3)
    return warps


def displacement(warps: Floats) -> Floats:
    """The furthest that a warp moves a point along an axis, beyond its flip or turn, in half sides."""
    beyond = np.concatenate([warps[:, :, :2] - warps[:, :, :2].round(), warps[:, :, 2:]], 2)
    return np.asarray(np.abs(beyond).sum(2).max(1))
