"""Kernel ridge regression onto groups of images: about 1 within a group, and fading to 0 away from all of them."""

import torch
from torch import Tensor

SHARPNESS, RIDGE, LANDMARKS = 3.0, 0.3, 4096


def kernel(x: Tensor, landmarks: Tensor) -> Tensor:
    return (SHARPNESS * (x @ landmarks.mT - 1)).exp()


def in_turn(labels: Tensor, most: int) -> Tensor:
    """Indices that take the classes in turn, so that a small class is never crowded out."""
    by_class, counts = labels.argsort(stable=True), labels.bincount()
    turn = torch.arange(len(labels)) - (counts.cumsum(0) - counts)[labels[by_class]]
    return by_class[turn.argsort(stable=True)[:most]]


def kernel_ridge(x: Tensor, labels: Tensor, groups: Tensor, most: int = LANDMARKS) -> tuple[Tensor, Tensor]:
    """Landmarks [L, D] and coefficients [L, groups]. Exact up to `most` images, and by Nyström's method beyond.

    Each row of `groups` [G, N] divides the images in one way, and no two rows use the same number.
    """
    chosen = in_turn(labels, most)
    landmarks = x[chosen].double()
    gram, identity = kernel(landmarks, landmarks), torch.eye(len(chosen), dtype=torch.float64)
    targets = gram.new_zeros(len(chosen), int(groups.max()) + 1)
    if len(x) <= most:
        system = gram + RIDGE * identity
        targets.scatter_(1, groups.T[chosen], 1)
    else:
        system = RIDGE * gram + 1e-6 * identity
        for x_part, groups_part in zip(x.split(4096), groups.split(4096, dim=1), strict=True):
            similarity = kernel(x_part.double(), landmarks)
            system.addmm_(similarity.T, similarity)
            for row in groups_part:
                targets.T.index_add_(0, row, similarity)
    return x[chosen], torch.cholesky_solve(targets, torch.linalg.cholesky(system)).to(x.dtype)
