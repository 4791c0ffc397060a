"""Heads: from a backbone's features h [B, D] to what the objective sees."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.objectives.csi import mean_over_turns
from apexctl.recipe import Recipe


def _typical_length(x: Tensor) -> Tensor:
    """√D, at which a typical entry is about 1."""
    return normalize(x, dim=1) * x.shape[1] ** 0.5


class Head(nn.Module):
    """Maps `features` entries to `dim`. With `rescale`, as on a frozen backbone, h is first brought to one length."""

    classifies = False
    """Whether `outputs` are class logits."""

    def __init__(self, features: int, dim: int, rescale: bool) -> None:
        super().__init__()
        self.features, self.dim, self.rescale = features, dim, rescale

    def inputs(self, h: Tensor) -> Tensor:
        return _typical_length(h) if self.rescale else h

    def project(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, h: Tensor) -> Tensor:
        return self.project(self.inputs(h))

    def outputs(self, embeddings: Embeddings[Tensor]) -> Tensor:
        """What the trained head makes of images."""
        return self(embeddings.h)

    def shaped(self, h: Tensor, z: Tensor, frozen: bool) -> Tensor:
        """The features that training shapes. A frozen h learns nothing, so the embedding z stands in for it."""
        return _typical_length(z) if frozen else h

    def shaped_size(self, frozen: bool) -> int:
        return self.dim if frozen else self.features


class MlpHead(Head):
    """The paper's head."""

    def __init__(self, features: int, dim: int, rescale: bool, hidden: int | None = None) -> None:
        super().__init__(features, dim, rescale)
        hidden = hidden or features
        self.layers = nn.Sequential(nn.Linear(features, hidden), nn.ReLU(), nn.Linear(hidden, dim))

    def project(self, inputs: Tensor) -> Tensor:
        return normalize(self.layers(inputs).float(), dim=1)


class ResidualHead(Head):
    """z = normalise(h + W h) with W starting at zero: it begins as the backbone, and keeps what that knew."""

    def __init__(self, features: int) -> None:
        super().__init__(features, features, rescale=False)
        self.weight = nn.Parameter(torch.zeros(features, features))

    def project(self, inputs: Tensor) -> Tensor:
        return normalize(inputs + inputs @ self.weight.T, dim=1)


class LinearClassifier(Head):
    """Class logits. It has no embedding, so its own inputs are the features that an objective gets."""

    classifies = True

    def __init__(self, features: int, classes: int, rescale: bool) -> None:
        super().__init__(features, classes, rescale)
        self.linear = nn.Linear(features, classes)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def project(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs)

    def shaped(self, h: Tensor, z: Tensor, frozen: bool) -> Tensor:
        return self.inputs(h)

    def shaped_size(self, frozen: bool) -> int:
        return self.features


class TurnClassifier(Head):
    """An embedding in training. A `probe` is fitted afterwards, to tell the class and the turn of each h."""

    classifies = True

    def __init__(self, embedding: Head, classes: int, turns: int, frozen: bool) -> None:
        super().__init__(embedding.features, embedding.dim, embedding.rescale)
        self.embedding, self.frozen = embedding, frozen
        self.probe = LinearClassifier(self.shaped_size(frozen), classes * turns, rescale=True).requires_grad_(False)

    def project(self, inputs: Tensor) -> Tensor:
        return self.embedding.project(inputs)

    def probed(self, turns: Tensor) -> Tensor:
        """What the probe reads [B · turns, D]."""
        h = turns.flatten(0, 1)
        return self.shaped(h, self(h), self.frozen)

    def outputs(self, embeddings: Embeddings[Tensor]) -> Tensor:
        assert embeddings.turns is not None
        return mean_over_turns(self.probe(self.probed(embeddings.turns)).unflatten(0, embeddings.turns.shape[:2]))


def build_head(recipe: Recipe, features: int, classes: int) -> Head:
    kind = recipe.objective_class
    if kind.offers == "logits":
        return LinearClassifier(features, classes, recipe.frozen)
    residual = recipe.head == "residual"
    head = (
        ResidualHead(features)
        if residual
        else MlpHead(features, recipe.embedding_dim, recipe.frozen, recipe.hidden_dim)
    )
    return TurnClassifier(head, classes, kind.turns, recipe.frozen) if kind.offers == "turns" else head
