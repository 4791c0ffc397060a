"""What the other images say each image's class is: a kernel ridge regression that leaves the image itself out."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from apexctl.method.scorers.ridge import in_turn

SHARPNESS, RIDGE, LANDMARKS = 1.0, 0.3, 3072
_CHUNK = 4096


def _kernel(x: Tensor, landmarks: Tensor) -> Tensor:
    return (x @ landmarks.T).sub_(1).mul_(SHARPNESS).exp_()


class LeftOutVotes:
    """Holds what depends only on the unit vectors `x` [N, D], so that they can vote again with other weights.

    It is exact up to `most` images, and uses Nyström's features of that many beyond.
    """

    def __init__(self, x: Tensor, labels: Tensor, classes: int, most: int = LANDMARKS) -> None:
        self.targets, self.exact = one_hot(labels, classes).float(), len(x) <= most
        landmarks = x if self.exact else x[in_turn(labels, most)]
        self.matrix = _kernel(landmarks, landmarks)
        if not self.exact:
            factor = torch.linalg.cholesky(self.matrix.double() + 1e-3 * torch.eye(most)).float()
            self.matrix = x.new_empty(len(x), most)
            for part, features in zip(x.split(_CHUNK), self.matrix.split(_CHUNK), strict=True):
                features.copy_(torch.linalg.solve_triangular(factor, _kernel(part, landmarks).T, upper=False).T)

    def __call__(self, weights: Tensor) -> Tensor:
        """Each image's votes [N, classes], about 1 for its true class, when the others count by `weights` [N]."""
        if self.exact:
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(self.matrix + torch.diag(RIDGE / weights)))
            return self.targets - inverse @ self.targets / inverse.diagonal()[:, None]
        parts = list(zip(self.matrix.split(_CHUNK), weights.split(_CHUNK), strict=True))
        system = RIDGE * torch.eye(self.matrix.shape[1], dtype=torch.float64)
        for features, weight in parts:
            system += features.T @ (weight[:, None] * features)
        factor = torch.linalg.cholesky(system)
        solved = torch.cholesky_solve((self.matrix.T @ (weights[:, None] * self.targets)).double(), factor)
        lower = factor.float()
        leverage = torch.cat(
            [w * torch.linalg.solve_triangular(lower, features.T, upper=False).square().sum(0) for features, w in parts]
        )
        return self.targets - (self.targets - self.matrix @ solved.float()) / (1 - leverage[:, None])
