"""Laying one thumbnail over another: a flip or quarter turn, then a slight affine warp."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from apexctl.data.near_copies.thumbnails import window

_REACH = 6  # the largest shift that is tried, in pixels of a relief
_STEPS = 4
# The flips and quarter turns, in the order of `_turned`, as maps of the coordinates (x, y).
_FLIPS = torch.diag_embed(torch.tensor([[1.0, 1], [-1, 1], [1, -1], [-1, -1]]))
_TURNS = torch.cat([_FLIPS, _FLIPS.flip(1)])


def _turned(images: Tensor) -> Tensor:
    return torch.stack([x.flip(axes) for x in (images, images.mT) for axes in ((), (2,), (1,), (1, 2))], 1)


@functools.cache
def _coordinates(side: int) -> Tensor:
    """(x, y, 1) of each pixel, with the frame from -1 to 1: [side², 3]."""
    axis = (2 * torch.arange(side) + 1) / side - 1
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    return torch.stack([x, y, torch.ones_like(x)], 2).view(-1, 3)


def warped(images: Tensor, warps: Tensor) -> tuple[Tensor, Tensor]:
    """The images read at the places that `warps` [n, 2, 3] give, and which of those lie well within the frame."""
    side = images.shape[-1]
    places = (warps @ _coordinates(side).T).view(-1, 2, side, side)
    values = grid_sample(images[:, None], places.permute(0, 2, 3, 1), padding_mode="border", align_corners=False)
    return values[:, 0], places.abs().amax(1) < 0.9


def rough_warps(fixed: Tensor, moving: Tensor) -> tuple[Tensor, Tensor]:
    """The turn and shift with the highest phase correlation between two reliefs, and each turn's peak [n, 8]."""
    side = fixed.shape[-1]

    def phases(images: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(images * window(side))
        power = spectrum.real**2 + spectrum.imag**2
        spectrum = torch.fft.irfft2(spectrum * (power + 0.1 * power.mean((1, 2), keepdim=True) + 1e-6) ** -0.4)
        return spectrum / (spectrum.norm(dim=(1, 2), keepdim=True) + 1e-6)

    shifts = torch.arange(-_REACH, _REACH + 1)
    products = torch.fft.rfft2(_turned(phases(moving))) * torch.fft.rfft2(phases(fixed)).conj()[:, None]
    correlations = torch.fft.irfft2(products)[:, :, shifts[:, None], shifts]
    best = correlations.flatten(1).argmax(1)
    turn, y, x = best // len(shifts) ** 2, best // len(shifts) % len(shifts), best % len(shifts)
    shift = torch.stack([shifts[x], shifts[y]], 1) * 2 / side
    return torch.cat([_TURNS[turn], _TURNS[turn] @ shift[:, :, None]], 2), correlations.amax((2, 3))


def refined_warps(fixed: Tensor, moving: Tensor, warps: Tensor) -> Tensor:
    """Gauss-Newton steps on the squared difference, linearised about `fixed` so that they share one Hessian."""
    side = fixed.shape[-1]
    dy, dx = torch.gradient(fixed, spacing=2 / side, dim=(1, 2))
    jacobian = (torch.stack([dx, dy], 1).flatten(2)[:, :, None] * _coordinates(side).T).flatten(1, 2)
    weighted = jacobian * window(side).flatten()
    hessian = weighted @ jacobian.mT
    damping = 1e-3 * hessian.diagonal(dim1=1, dim2=2).mean(1) + 1e-3
    inverse = torch.linalg.inv(hessian + damping[:, None, None] * torch.eye(6))
    for _ in range(_STEPS):
        values, inside = warped(moving, warps)
        error = ((fixed - values) * inside).flatten(1)
        step = (inverse @ (error[:, None] @ weighted.mT).mT).view(-1, 2, 3)
        warps = warps + warps[:, :, :2] @ step
    return warps


def displacement(warps: Tensor) -> Tensor:
    """The furthest that a warp moves a point along an axis, beyond its flip or turn, in half sides."""
    beyond = torch.cat([warps[:, :, :2] - warps[:, :, :2].round(), warps[:, :, 2:]], 2)
    return beyond.abs().sum(2).amax(1)
