"""What every kind of run can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.building.stored import StoredEncoder
from apexctl.data.splits import Splits
from apexctl.embeddings import Arrays, Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.engine.processes import current_world
from apexctl.method.statistics.calibration import Scores
from apexctl.models.encoder import build_encoder
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.runtime.encode import Encoder

ChooseK = Callable[[Tensor | None], list[int]]
"""Gives each class's K. It takes the training images' h, if they are at hand and will not change."""


class Trained(NamedTuple):
    """If the encoder learnt from the images, `cross_fitted` has the first ones' embeddings by one that did not."""

    encoder: StoredEncoder
    learnt: Learnt
    cross_fitted: Arrays | None = None


class CrossFit(NamedTuple):
    """Some rows of the training images, with the score that each got from a detector that had not seen its group."""

    rows: Tensor
    scores: Scores


@dataclass(frozen=True)
class Learner(ABC):
    """One way from training images to an encoder, a head and prototypes."""

    recipe: Recipe
    reporter: Reporter

    @staticmethod
    @abstractmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        """Whether it can learn so many classes by this recipe. The first in the registry that can is chosen."""

    def encoder(self, splits: Splits) -> StoredEncoder:
        """The encoder before any training, on this process's device."""
        with self.reporter.task("Loading the backbone"):
            encoder = build_encoder(self.recipe, splits.size_for(self.recipe), reporter=self.reporter)
        return encoder.to(current_world().device).eval()

    @abstractmethod
    def learn(self, splits: Splits, choose_k: ChooseK, folder: Path) -> Trained:
        """Learn from the training split. Checkpoints and the log go into `folder`."""

    def cross_fit(self, images: ImageTable, choose_k: ChooseK, cross_fitted: Arrays | None) -> CrossFit | None:
        """Calibration scores from the training images themselves; None if learning is too costly to repeat."""
        return None

    def foreign(self, h: Tensor) -> Tensor:
        """Which of some images that should be known [N] may not belong."""
        return torch.zeros(len(h), dtype=torch.bool)

    def features(self, splits: Splits) -> Tensor:
        """The training images' h, before any training."""
        return self.encode(self.encoder(splits), splits).embeddings.h

    def encode(self, encoder: Encoder, splits: Splits) -> ImageTable:
        """The training images as `encoder` sees them."""
        samples = SampleEncoder(encoder, current_world(), self.reporter)
        return table_of(splits, samples.encode(splits.train, "Encoding training images").map(torch.from_numpy))


def table_of(splits: Splits, embeddings: Embeddings[Tensor]) -> ImageTable:
    """A group goes by the row of its first image."""
    first: dict[str, int] = {}
    groups = [first.setdefault(sample.picture, row) for row, sample in enumerate(splits.train)]
    return ImageTable(embeddings, torch.from_numpy(splits.labels(splits.train)), torch.tensor(groups))
