"""What a learner is given, and what it leaves behind."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from apexctl.building.fitted_scorer import FittedScorer, training_data
from apexctl.embeddings import Embeddings
from apexctl.method.objectives.base import Objective, PrototypeObjective
from apexctl.method.quality import rate_prototypes
from apexctl.method.ratings import RatedPrototypes
from apexctl.models.heads import Head
from apexctl.recipe import Recipe


@dataclass(frozen=True)
class ImageTable:
    """Training images, a row each: unaugmented embeddings, the class, and the group that no fold may part.

    If some are `counted`, only they calibrate: one copy of a picture, and only so many of a giant group.
    """

    embeddings: Embeddings[Tensor]
    labels: Tensor
    groups: Tensor
    counted: Tensor | None = None

    def __getitem__(self, rows: Tensor) -> "ImageTable":
        counted = None if self.counted is None else self.counted[rows]
        return ImageTable(self.embeddings[rows], self.labels[rows], self.groups[rows], counted)


@dataclass(frozen=True)
class Learnt:
    """A head and its prototypes, on the CPU, with the images that they came from. Only the `trusted` ones count."""

    head: Head
    prototypes: RatedPrototypes[Tensor] | None
    images: ImageTable
    trusted: Tensor

    @classmethod
    @torch.no_grad()
    def after_training(cls, head: Head, objective: Objective, images: ImageTable) -> Self:
        rated = None
        if isinstance(objective, PrototypeObjective):
            objective.cpu()
            z = head(images.embeddings.h)
            rated = rate_prototypes(
                z, images.labels, objective.prototypes, objective.prototype_class, objective.quality
            )
        return cls(head, rated, images, torch.ones_like(images.labels, dtype=torch.bool))

    @torch.no_grad()
    def scorer(self, recipe: Recipe, weights: Mapping[str, float]) -> FittedScorer:
        """The recipe's scorer, fitted with the `weights` of the run's trial."""
        images = self.images[self.trusted]
        data = training_data(images.embeddings, images.labels, self.head, self.prototypes, recipe, weights)
        return FittedScorer.fit(data, self.head, recipe, recipe.verdict_scorer)
