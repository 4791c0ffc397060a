"""Heads: from a backbone's features h [B, D] to what the objective sees."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from apexctl.recipe import Recipe


class Head(nn.Module):
    """A frozen backbone's features are brought to one length, √D, at which a typical entry is about 1."""

    def __init__(self, dim: int, rescale: bool) -> None:
        super().__init__()
        self.dim, self.rescale = dim, rescale

    def inputs(self, h: Tensor) -> Tensor:
        return normalize(h, dim=1) * h.shape[1] ** 0.5 if self.rescale else h


class MlpHead(Head):
    """The paper's head."""

    def __init__(self, features: int, dim: int, rescale: bool) -> None:
        super().__init__(dim, rescale)
        self.layers = nn.Sequential(nn.Linear(features, features), nn.ReLU(), nn.Linear(features, dim))

    def forward(self, h: Tensor) -> Tensor:
        return normalize(self.layers(self.inputs(h)).float(), dim=1)


class ResidualHead(Head):
    """z = normalise(h + W h) with W starting at zero: it begins as the backbone, and keeps what that knew."""

    def __init__(self, features: int) -> None:
        super().__init__(features, rescale=False)
        self.weight = nn.Parameter(torch.zeros(features, features))

    def forward(self, h: Tensor) -> Tensor:
        return normalize(h + h @ self.weight.T, dim=1)


class LinearClassifier(Head):
    """Class logits, for cross-entropy."""

    def __init__(self, features: int, classes: int, rescale: bool) -> None:
        super().__init__(classes, rescale)
        self.linear = nn.Linear(features, classes)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def forward(self, h: Tensor) -> Tensor:
        return self.linear(self.inputs(h))


def build_head(recipe: Recipe, features: int, classes: int) -> Head:
    if recipe.objective_class.offers == "logits":
        return LinearClassifier(features, classes, recipe.frozen)
    if recipe.head == "residual":
        return ResidualHead(features)
    return MlpHead(features, recipe.embedding_dim, recipe.frozen)
