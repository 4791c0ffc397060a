"""Class Gaussians with one shared covariance, and the Mahalanobis distance to them."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor


class Gaussians(NamedTuple):
    """(x − centre) @ whitener has unit covariance, and `means` [C, D] lie in that whitened space."""

    centre: Tensor
    whitener: Tensor
    means: Tensor


def class_means(x: Tensor, labels: Tensor) -> Tensor:
    counts = labels.bincount()
    return x.new_zeros(len(counts), x.shape[1]).index_add(0, labels, x) / counts[:, None]


def fit_gaussians(
    x: Tensor, labels: Tensor, covariance: Literal["pooled", "total"] = "pooled", shrink: bool = True
) -> Gaussians:
    """Fit in float64, with the within-class or total covariance and optional Ledoit-Wolf shrinkage."""
    dtype, x = x.dtype, x.to(torch.float64, copy=True)
    centre, means = x.mean(0), class_means(x, labels)
    x -= means[labels] if covariance == "pooled" else centre
    variances, axes = torch.linalg.eigh(x.T @ x / len(x))
    if shrink:
        from sklearn.covariance import ledoit_wolf_shrinkage  # slow to load, and not needed to judge

        amount = float(ledoit_wolf_shrinkage(x.numpy(), assume_centered=True))
        variances = (1 - amount) * variances + amount * variances.mean()
    # A direction in which training never varied still counts: moving along it is what a novel image does.
    floor = 1e-6 * float(variances.mean()) if variances.mean() > 1e-12 else 1.0
    whitener = axes / variances.clamp(min=floor).sqrt()
    return Gaussians(centre.to(dtype), whitener.to(dtype), ((means - centre) @ whitener).to(dtype))


def nearest_squared_distance(x: Tensor, points: Tensor, divisor: Tensor) -> Tensor:
    """min_c |x − points[c]|² / divisor[c] for each row of x [B, D]."""
    rough = x.square().sum(1, keepdim=True) + torch.addmm(points.square().sum(1), x, points.T, alpha=-2)
    # The expanded square is one matrix product but loses digits, so it only picks the winner.
    nearest = (rough / divisor).argmin(dim=1)
    return (x - points[nearest]).square().sum(1) / divisor[nearest]


def mahalanobis(x: Tensor, gaussians: Gaussians, divisor: Tensor | None = None) -> Tensor:
    """min_c (x − μ_c)ᵀ Σ⁻¹ (x − μ_c) / divisor[c], for each row of x [B, D]."""
    centre, whitener, means = gaussians
    divisor = torch.ones_like(means[:, 0]) if divisor is None else divisor
    return nearest_squared_distance((x - centre) @ whitener, means, divisor)
