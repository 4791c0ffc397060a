"""What every kind of run can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from apexctl.building.stored import StoredEncoder
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.data.splits.groups import counts_in_calibration
from apexctl.embeddings import Arrays, Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.engine.processes import current_world
from apexctl.method.statistics.calibration import Scores
from apexctl.method.statistics.outliers import HOT, far_clear, find_outliers
from apexctl.method.trial.result import Trial
from apexctl.method.trial.weighing import run_trial
from apexctl.models.encoder import build_encoder
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.runtime.encode import Encoder

ChooseK = Callable[[Tensor | None], list[int]]
"""Gives each class's K. It takes the training images' h, if they are at hand and will not change."""

_MOST_ROUNDS = 2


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
    weights: Mapping[str, float] = field(default_factory=dict)
    """What the run's trial gave each embedding, once it has had one."""
    encoder_learns: ClassVar[bool] = False
    """Whether the training images leave a trace in the encoder, which `refit` cannot remove."""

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

    def trial(self, splits: Splits, learnt: Learnt) -> Trial | None:
        """What fusion should go by, found among the images that were learnt from."""
        images = learnt.images[learnt.trusted]
        with self.reporter.task("Finding out what to go by"):
            return current_world().on_main(
                lambda: run_trial(images.embeddings, images.labels, images.groups, self.recipe)
            )

    def cross_fit(self, images: ImageTable, choose_k: ChooseK, cross_fitted: Arrays | None) -> CrossFit | None:
        """Calibration scores from the training images themselves; None if learning is too costly to repeat."""
        return None

    def refit(self, images: ImageTable, k: Sequence[int], learnt: Learnt) -> Learnt:
        """What was `learnt`, for other images. Where learning is too costly to repeat, only the scorer will change."""
        return replace(learnt, images=images, trusted=torch.ones_like(images.labels, dtype=torch.bool))

    def outliers(self, images: ImageTable) -> Tensor:
        """Which images [N] stand so far clear of the rest that they are set aside."""
        if not self.recipe.set_aside:
            return torch.zeros_like(images.labels, dtype=torch.bool)
        h = images.embeddings.h.numpy()
        return torch.from_numpy(find_outliers(h, images.labels.numpy(), images.groups.numpy()))

    def too_hot(self, embeddings: Arrays) -> Tensor:
        """Which images [N] are set aside for the heat that they got from an encoder that had not seen them."""
        if embeddings.hottest is None or not self.recipe.set_aside:
            return torch.zeros(len(embeddings), dtype=torch.bool)
        return torch.from_numpy(far_clear(embeddings.hottest.mean(axis=1), HOT))

    def screen(self, images: ImageTable, judge: Callable[[Tensor], Arrays | None]) -> tuple[Tensor, Arrays | None]:
        """Which images [N] to trust, and what `judge` makes of the first ones by cross-fitting on those alone.

        One faulty part vouches for another in the other folds. So when some are set aside, the rest are judged again.
        """
        trusted = ~self.outliers(images)
        judged = judge(trusted)
        for _ in range(_MOST_ROUNDS):
            rows = torch.where(trusted[: len(judged or ())])[0]
            if judged is None or not (hot := self.too_hot(judged[rows.numpy()])).any():
                break
            trusted[rows[hot]] = False
            judged = judge(trusted)
        return trusted, judged

    def features(self, splits: Splits) -> Tensor:
        """The training images' h, before any training."""
        return self.encode(self.encoder(splits), splits).embeddings.h

    def encode(self, encoder: Encoder, splits: Splits) -> ImageTable:
        """The training images as `encoder` sees them."""
        samples = SampleEncoder(encoder, current_world(), self.reporter)
        return table_of(splits, samples.encode(splits.train, "Encoding training images").map(torch.from_numpy))


def table_of(splits: Splits, embeddings: Embeddings[Tensor], samples: Sequence[Sample] | None = None) -> ImageTable:
    """Of the training images, or else of `samples`. A group goes by the row of its first image."""
    samples, first = splits.train if samples is None else samples, dict[str, int]()
    groups = torch.tensor([first.setdefault(sample.group, row) for row, sample in enumerate(samples)])
    labels, counted = torch.from_numpy(splits.labels(samples)), torch.tensor(counts_in_calibration(samples))
    return ImageTable(embeddings, labels, groups, counted)
