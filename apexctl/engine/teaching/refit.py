"""Learning and calibrating again on embeddings alone, with the taught images put in or taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.stored import read_head, read_prototypes
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.embeddings import Arrays, concatenate
from apexctl.engine.learners.base import table_of
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.engine.learners.registry import learner_of
from apexctl.errors import InputError, some
from apexctl.method.statistics.calibration import Scores
from apexctl.progress import Reporter
from apexctl.run.files import K
from apexctl.run.lessons import Example
from apexctl.run.record import Run, TrainingImages

Mask = NDArray[np.bool_]


class ScoredImages(NamedTuple):
    """Images with the scores of a scorer that had not seen them. The lessons' term is not in these."""

    samples: list[Sample]
    embeddings: Arrays
    scores: Scores

    def where(self, kept: Sequence[bool] | Mask) -> "ScoredImages":
        rows = np.flatnonzero(kept)
        return ScoredImages([self.samples[row] for row in rows], self.embeddings[rows], self.scores[rows])


@dataclass(frozen=True)
class Refit:
    """The untaught `run`, fitted again for some `examples` whose embeddings are `taught`.

    One that is known joins the training images, or stays among them; one that is not leaves them, with its copies.
    """

    run: Run
    splits: Splits
    examples: Sequence[Example]
    taught: Arrays
    reporter: Reporter

    @cached_property
    def before(self) -> TrainingImages:
        return self.run.read_features()

    @cached_property
    def untaught(self) -> FittedScorer:
        return FittedScorer.load(self.run, read_head(self.run))

    @cached_property
    def _by_image(self) -> dict[str, Example]:
        """By digest, and by the picture that a digest is a copy of."""
        pictures = {sample.digest: sample.picture for sample in self.splits.train + self.splits.calibration}
        by_picture = {f"copy of {pictures.get(each.digest, each.digest)}": each for each in self.examples}
        return by_picture | {each.digest: each for each in self.examples}

    def example_for(self, sample: Sample) -> Example | None:
        """The example that is this image, or a near-copy of it."""
        return self._by_image.get(sample.digest) or self._by_image.get(f"copy of {sample.picture}")

    @cached_property
    def is_example(self) -> Mask:
        """For each of the run's own training images."""
        return np.array([self.example_for(sample) is not None for sample in self.splits.train])

    @cached_property
    def groups_of_known(self) -> list[str]:
        """For each example, its group if it is known and one of the run's own images; else an empty name."""
        own = (*self.splits.train, *self.splits.calibration, *self.splits.test)
        groups = {example: sample.group for sample in own if (example := self.example_for(sample))}
        return [groups.get(example, "") if example.verdict == "id" else "" for example in self.examples]

    @cached_property
    def images(self) -> TrainingImages:
        """The run's own training images, with the labels and the trust that the examples give them."""
        labels, trusted = self.before.labels.copy(), self.before.trusted.copy()
        for row, sample in enumerate(self.splits.train):
            if example := self.example_for(sample):
                trusted[row] = example.verdict == "id"
                if example.class_ in self.run.classes:
                    labels[row] = self.run.classes.index(example.class_)
        return TrainingImages(self.before.embeddings, labels, trusted)

    @cached_property
    def newcomers(self) -> dict[int, Sample]:
        """The known examples that were not training images, by their row. One with no class takes the nearest."""
        classes, trained = self.run.classes, {sample.digest for sample in self.splits.train}
        held = {sample.digest: sample for sample in self.splits.test + self.splits.calibration}
        nearest, found = self.untaught(self.taught).classes, {}
        for row, example in enumerate(self.examples):
            if example.verdict == "id" and example.digest not in trained:
                sample = held.get(example.digest) or example.sample(self.run.folder)
                label = next(name for name in (example.class_, sample.label, classes[nearest[row]]) if name in classes)
                found[row] = replace(sample, label=label)
        return found

    @cached_property
    def changed(self) -> bool:
        """Whether the training images differ from those of the untaught run."""
        same = (self.images.labels == self.before.labels) & (self.images.trusted == self.before.trusted)
        return bool(self.newcomers) or not same.all()

    def _table(self, kept: Mask, newcomers: dict[int, Sample]) -> tuple[list[Sample], ImageTable]:
        """The `kept` ones of the run's own training images, and then the newcomers."""
        classes, (embeddings, labels, _) = self.run.classes, self.images
        own = (replace(sample, label=classes[label]) for sample, label in zip(self.splits.train, labels, strict=True))
        samples = [*compress(own, kept), *newcomers.values()]
        if emptied := set(classes) - {sample.label for sample in samples}:
            raise InputError(
                f"Nothing was taught, as no training image of {some(sorted(emptied))} would be left. "
                "To drop a class, train again with --leave-out."
            )
        joined = concatenate([embeddings[kept], *([self.taught[list(newcomers)]] if newcomers else [])])
        return samples, table_of(self.splits, joined.map(torch.from_numpy), samples)

    @cached_property
    def _k(self) -> list[int]:
        chosen = self.run.recipe.objective_class.takes_k
        return self.run.arrays(K)["k"].tolist() if chosen else [1] * len(self.run.classes)

    def _learn(self, kept: Mask, newcomers: dict[int, Sample]) -> Learnt:
        _, table = self._table(kept, newcomers)
        learnt = Learnt(self.untaught.head, read_prototypes(self.run), table, torch.ones_like(table.labels).bool())
        return learner_of(self.run, self.reporter).refit(table, self._k, learnt)

    @cached_property
    def learnt(self) -> Learnt:
        return self._learn(self.images.trusted, self.newcomers)

    @cached_property
    def scorer(self) -> FittedScorer:
        return self._fitted(self.learnt) if self.changed else self.untaught

    def _fitted(self, learnt: Learnt) -> FittedScorer:
        with self.reporter.task("Fitting the scorer"):
            return learnt.scorer(self.run.recipe, self.run.trial_weights)

    @cached_property
    def unseen_scores(self) -> Scores:
        """Each example's score by a scorer that did not learn from it."""
        was, others = self.before.trusted, self.before.trusted & ~self.is_example
        if (others == was).all() or len(np.unique(self.images.labels[others])) < len(self.run.classes):
            scorer = self.untaught
        elif not self.newcomers and (others == self.images.trusted).all():
            scorer = self.scorer
        else:
            scorer = self._fitted(self._learn(others, {}))
        scores, rows = scorer(self.taught).scores, {example.digest: row for row, example in enumerate(self.examples)}
        if judged := self.run.read_cross_fitted():  # the encoder itself learnt from the training images
            for index, sample in enumerate(self.splits.train[: len(judged)]):
                if sample.digest in rows:
                    scores[rows[sample.digest]] = scorer(judged[[index]]).scores[0]
        return scores

    def cross_fit(self) -> ScoredImages:
        """The training images, each scored by a scorer that did not learn from its fold."""
        # Earlier formats distrusted merely odd images, which must calibrate.
        kept = self.images.trusted | (~self.is_example & (not self.run.recipe.set_aside))
        (samples, table), judged = self._table(kept, self.newcomers), self.run.read_cross_fitted()
        judged = judged and judged[kept[: len(judged)]]
        found = learner_of(self.run, self.reporter).cross_fit(table, lambda _: self._k, judged)
        if found is None:
            raise InputError("Nothing was taught, as no image would be left to calibrate on. Train on more images.")
        embeddings = judged or table.embeddings.map(torch.Tensor.numpy)
        return ScoredImages([samples[row] for row in found.rows], embeddings[found.rows.numpy()], found.scores)
