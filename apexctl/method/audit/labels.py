"""Which labels are likely to be wrong, and what they should be."""

from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.method.audit.votes import LeftOutVotes

_DOUBTED, _SOFTNESS, _LEAST_WEIGHT = 0.15, 0.1, 0.02  # in votes; a label outvoted by the first counts half
FLAGGED_LEAD = 0.5
"""A label is flagged if another class leads it by this share of the vote that an undisputed image usually gets."""


class LabelIssues(NamedTuple):
    """For each image [N]. A higher score is more suspect, and the `suggested` class is the one with most votes."""

    scores: Tensor
    flagged: Tensor
    suggested: Tensor


def _own_and_rival(votes: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return votes.gather(1, labels[:, None])[:, 0], votes.scatter(1, labels[:, None], -torch.inf).amax(dim=1)


def class_votes(x: Tensor, labels: Tensor, classes: int) -> Tensor:
    """What the other images say each one's class is [N, classes], for unit vectors [N, D] with no copies among them.

    They vote twice, the second time with little weight on the labels that lost, as errors of one kind would otherwise
    vouch for each other.
    """
    vote = LeftOutVotes(x, labels, classes)
    first = vote(torch.ones(len(x)))
    own, best = _own_and_rival(first, labels)
    return (first + vote(torch.sigmoid((own - best + _DOUBTED) / _SOFTNESS).clamp(min=_LEAST_WEIGHT))) / 2


def label_issues(votes: Tensor, labels: Tensor, judged: Tensor) -> LabelIssues:
    """From `class_votes`. An image that is not `judged` has no classmate to vouch for it, and comes last."""
    own, best = _own_and_rival(votes, labels)
    scores = best / 2 - own
    flagged = judged & (best - own > FLAGGED_LEAD * own[own > best].median())
    return LabelIssues(scores.where(judged, scores.min()), flagged, votes.argmax(dim=1).where(judged, labels))
