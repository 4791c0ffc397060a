"""The rounds of a trial. In each, some kinds play the strangers, and a fold of the rest plays fresh known images."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.folds import FOLDS, assign_folds
from apexctl.method.gaussians import class_means
from apexctl.method.quality import QualityAverage, rate_prototypes
from apexctl.method.scorers.base import ScorerInput, TrainingData
from apexctl.method.scorers.fusion import fit_base, fit_distance, log_distance, score_base
from apexctl.method.settings import ScorerConstants

ROUNDS = 8
_FEWEST_JUDGED, _FEWEST_LEARNT = 3, 10


class Round(NamedTuple):
    """The candidates' scores [candidates, images], the base's first, from detectors that saw none of the images."""

    known: Tensor
    strangers: Tensor


def play_rounds(
    embeddings: Embeddings[Tensor],
    labels: Tensor,
    groups: Tensor,
    kinds: Tensor,
    names: Sequence[str],
    constants: ScorerConstants,
) -> list[Round]:
    """The rounds that have enough images, for the base and the embeddings of these `names`."""
    rounds = []
    for learnt, known, strangers in _divisions(kinds, assign_folds(labels, groups)):
        if min(known.sum(), strangers.sum()) >= _FEWEST_JUDGED and learnt.sum() >= _FEWEST_LEARNT:
            classes, judged = labels[learnt].unique(return_inverse=True)[1], known | strangers
            scores = _scores(embeddings[learnt], classes, embeddings[judged], names, constants)
            rounds.append(Round(scores[:, known[judged]], scores[:, strangers[judged]]))
    return rounds


def _divisions(kinds: Tensor, folds: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Which images are learnt, known and strangers. Every kind is left out equally often; many go several at a time."""
    teams = min(int(kinds.max()) + 1, ROUNDS)
    for lap in range(-(-ROUNDS // teams)):
        for team in range(teams):
            strangers, held = kinds % teams == team, folds == (team + lap) % FOLDS
            yield ~strangers & ~held, ~strangers & held, strangers


def _scores(
    learnt: Embeddings[Tensor],
    labels: Tensor,
    judged: Embeddings[Tensor],
    names: Sequence[str],
    constants: ScorerConstants,
) -> Tensor:
    """Training a head for each round would cost too much. So z is h, and a class's one prototype is its mean."""
    features, classes = _without_head(learnt), torch.arange(int(labels.max()) + 1)
    means = normalize(class_means(features.outputs, labels), dim=1)
    rated = rate_prototypes(features.outputs, labels, means, classes, QualityAverage(len(classes), 1))
    base = score_base(fit_base(TrainingData(features, labels, constants, rated)), _without_head(judged))
    distances = (log_distance(fit_distance(learnt, labels, name), judged, name) for name in names)
    return torch.stack([base, *distances])


def _without_head(embeddings: Embeddings[Tensor]) -> ScorerInput:
    h = normalize(embeddings.h, dim=1)
    return ScorerInput(h, embeddings, h, h, embeddings.h)
