"""What the learners on a frozen backbone share: fitting is cheap enough to do again for each fold of a calibration."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.building.stored import StoredEncoder
from apexctl.data.splits import Splits
from apexctl.embeddings import Arrays
from apexctl.engine.learners.base import ChooseK, CrossFit, Learner, Trained
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.method.folds import FOLDS, assign_folds
from apexctl.method.scorers.distance import knn_neighbour
from apexctl.method.scorers.fusion import weight_of_labels
from apexctl.models.encoder import TorchEncoder
from apexctl.models.int8_encoder import in_int8
from apexctl.progress import SILENT


class FrozenLearner(Learner):
    @abstractmethod
    def fit(self, images: ImageTable, k: Sequence[int], folder: Path | None = None) -> Learnt:
        """Learn from embeddings alone."""

    def encoder(self, splits: Splits) -> StoredEncoder:
        encoder = super().encoder(splits)
        assert isinstance(encoder, TorchEncoder)
        fast = self.recipe.has_fast_path and encoder.device.type == "cpu"
        return in_int8(encoder, self.recipe, self.reporter) if fast else encoder

    def learn(self, splits: Splits, choose_k: ChooseK, folder: Path) -> Trained:
        encoder = self.encoder(splits)
        images = self.encode(encoder, splits)
        return Trained(encoder, self.fit_trusted(images, ~self.outliers(images), choose_k(images.embeddings.h), folder))

    def fit_trusted(self, images: ImageTable, trusted: Tensor, k: Sequence[int], folder: Path | None = None) -> Learnt:
        """What the `trusted` images [N] teach, kept together with all of the images."""
        return replace(self.fit(images[trusted], k, folder), images=images, trusted=trusted)

    def refit(self, images: ImageTable, k: Sequence[int], learnt: Learnt) -> Learnt:
        return self.fit(images, k)

    def cross_fit(self, images: ImageTable, choose_k: ChooseK, cross_fitted: Arrays | None) -> CrossFit | None:
        """Scores the images that count. With `cross_fitted`, only those that it holds, and by it."""
        recipe, k, rows = self.recipe, choose_k(None), torch.arange(len(images.labels))
        judged = images.embeddings if cross_fitted is None else cross_fitted.map(torch.from_numpy)
        counted = rows < len(judged) if images.counted is None else images.counted & (rows < len(judged))
        fold = assign_folds(images.labels, images.groups)
        # A fold's scores stand in for the final ones, so it keeps their mix of terms, neighbour and number of modes.
        weight = weight_of_labels(normalize(images.embeddings.h, dim=1), images.labels, recipe)
        kept, found = {"label_weight": weight, "knn_k": knn_neighbour(images.labels, recipe)}, []
        with self.reporter.task("Calibrating by cross-fitting", FOLDS) as advance:
            for held in (fold == index for index in range(FOLDS)):
                if len(scored := rows[held & counted]):
                    mode_size = recipe.mode_size * float((~held).double().mean())
                    alike = recipe.with_settings(kept | {"mode_size": mode_size})
                    learnt = replace(self, recipe=alike, reporter=SILENT).fit(images[~held], k)
                    found.append(CrossFit(scored, learnt.scorer(alike, self.weights)(judged[scored]).scores))
                advance()
        if not found:
            return None
        return CrossFit(torch.cat([each.rows for each in found]), np.concatenate([each.scores for each in found]))
