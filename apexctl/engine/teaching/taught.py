"""The taught scorer: the refitted one and the lessons' term, with scores for images that neither has learnt from."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import torch

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.data.samples import Sample
from apexctl.embeddings import Arrays
from apexctl.engine.teaching.refit import Mask, Refit, ScoredImages
from apexctl.errors import InputError, counted
from apexctl.method.folds import FOLDS
from apexctl.method.scorers.base import State
from apexctl.method.scorers.lessons import Examples, fit_lessons, with_lessons
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, images_needed
from apexctl.run.calibration import Method


@dataclass(frozen=True)
class Taught:
    """`kept` is the untaught run's calibration, which was made by `method`."""

    refit: Refit
    kept: ScoredImages
    method: Method

    @cached_property
    def _calibrating(self) -> ScoredImages:
        """Taught images were chosen by eye, so they are no fair sample, and never join the calibration.

        A known one that was there already stays: those are its strangest, and without them too much would be flagged.
        """
        refit, images = self.refit, self.kept
        if refit.changed and self.method == "cross-fit":
            images = refit.cross_fit()
        elif refit.changed:
            joined = {sample.group for sample in refit.newcomers.values()}
            seen = np.array([sample.group in joined for sample in images.samples])
            images = images._replace(scores=np.where(seen, images.scores, refit.scorer(images.embeddings).scores))
        fair, examples = {sample.picture for sample in self.kept.samples}, map(refit.example_for, images.samples)
        pairs = zip(images.samples, examples, strict=True)
        images = images.where([not each or (each.verdict == "id" and sample.picture in fair) for sample, each in pairs])
        if len(images.samples) < min(needed := images_needed(DEFAULT_RATE), len(self.kept.samples)):
            raise InputError(
                f"Nothing was taught, as it would leave {counted(len(images.samples), 'image')} to calibrate on, and a "
                f"rate of {DEFAULT_RATE:.0%} needs {needed}. Train on more images, or run `apexctl calibrate` on some."
            )
        return images

    @cached_property
    def _ordinary(self) -> tuple[list[Sample], Arrays]:
        """The known images that the lessons are told apart from, as the encoder sees an image that is new to it."""
        refit = self.refit
        embeddings = refit.run.read_cross_fitted() or refit.images.embeddings
        if refit.run.has_maps and embeddings.hottest is None:
            samples, embeddings, _ = self._calibrating
            rows = [row for row in np.argsort([s.digest for s in samples]) if not refit.example_for(samples[row])]
            return [samples[row] for row in rows], embeddings[rows]
        kept = (refit.images.trusted & ~refit.is_example)[: len(embeddings)]
        return list(compress(refit.splits.train, kept)), embeddings[kept]

    def _term(self, examples: Mask | slice = slice(None), ordinary: Mask | slice = slice(None)) -> State:
        refit = self.refit
        unfamiliar = np.array([example.verdict == "ood" for example in refit.examples])
        if not len(unfamiliar[examples]):
            return {}
        chosen = Examples(
            refit.taught[examples].map(torch.from_numpy),
            *(torch.from_numpy(values[examples]) for values in (unfamiliar, refit.unseen_scores)),
        )
        others = self._ordinary[1][ordinary].map(torch.from_numpy)
        return fit_lessons(chosen, others, torch.from_numpy(self._calibrating.scores))

    @cached_property
    def scorer(self) -> FittedScorer:
        return replace(self.refit.scorer, lessons=self._term())

    @cached_property
    def calibration(self) -> ScoredImages:
        """With the taught scores. An image of a group that the term learnt from gets a term without its fold."""
        (samples, embeddings, plain), ordinary = self._calibrating, [sample.group for sample in self._ordinary[0]]
        known = self.refit.groups_of_known
        fold_of = {group: index % FOLDS for index, group in enumerate(dict.fromkeys(filter(None, ordinary + known)))}
        own, others, taught = (
            np.array([fold_of.get(group, -1) for group in groups])
            for groups in ([sample.group for sample in samples], ordinary, known)
        )
        scores = np.empty_like(plain)
        for fold in np.unique(own):
            term = self.scorer.lessons if fold < 0 else self._term(taught != fold, others != fold)
            scores[own == fold] = adjusted(plain[own == fold], term, embeddings[own == fold])
        return ScoredImages(samples, embeddings, scores)

    def held_out_scores(self, rows: list[int]) -> Scores:
        """Those of some examples, each by a scorer and a term that did not learn from it."""
        scores, everyone = self.refit.unseen_scores.copy(), np.arange(len(self.refit.examples))
        for held in filter(None, (rows[start :: 2 * FOLDS] for start in range(2 * FOLDS))):
            scores[held] = adjusted(scores[held], self._term(~np.isin(everyone, held)), self.refit.taught[held])
        return scores[rows]


def adjusted(scores: Scores, term: State, embeddings: Arrays) -> Scores:
    """Untaught scores with a lessons' term, which may be empty."""
    return with_lessons(torch.from_numpy(scores), term, embeddings.map(torch.from_numpy)).numpy() if term else scores
