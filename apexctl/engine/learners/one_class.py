"""One class, or no labels: there is nothing to tell apart, so only the prototypes are found."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch.nn.functional import normalize

from apexctl.engine.learners.frozen import FrozenLearner
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.method.clusters import cluster_centres
from apexctl.method.quality import rate_modes
from apexctl.models.heads import build_head
from apexctl.recipe import Recipe


class OneClassLearner(FrozenLearner):
    @staticmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        return classes == 1

    def fit(self, images: ImageTable, k: Sequence[int], folder: Path | None = None) -> Learnt:
        h = images.embeddings.h
        z, trusted = normalize(h, dim=1), torch.ones(len(h), dtype=torch.bool)
        prototypes = cluster_centres(z, images.labels, k, self.recipe.seed)
        return Learnt(build_head(self.recipe, h.shape[1], 1).eval(), rate_modes(z, prototypes), images, trusted)
