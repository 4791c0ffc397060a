"""All that the embeddings of a folder say about its images."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.audit.foreign import clusters_apart, folder_support, scores_with_labels, scores_without_labels
from apexctl.method.audit.labels import LabelIssues, class_votes, label_issues
from apexctl.method.audit.look_alikes import look_alikes

FEWEST_PICTURES = 5
SUSPECTS = 400
"""So many of the most foreign pictures are sorted into clusters."""
WEIGHTS = {"h": 3, "patch_mean": 3, "texture": 1, "centre": 1, "layout": 1}
_ORDINARY, _NEAREST = 10_000, 3


class Findings(NamedTuple):
    """A row for each image. One that has no label, or whose folder has one class, has a label score of NaN.

    Clusters list the rows of first copies, most foreign first. Those `apart` have a gap around them, and `suspects`
    holds the most foreign of the other pictures.
    """

    outlier_scores: Tensor
    labels: LabelIssues
    apart: list[list[int]]
    suspects: list[list[int]]


def as_one_vector(embeddings: Embeddings[Tensor], *, centred: bool) -> Tensor:
    """One vector for each image, whose cosines are the weighted mean of its embeddings' own."""
    named = embeddings.named()
    parts = [(normalize(named[name], dim=1), weight) for name, weight in WEIGHTS.items() if name in named]
    total = sum(weight for _, weight in parts)
    return torch.cat([normalize(x - centred * x.mean(dim=0), dim=1) * (w / total) ** 0.5 for x, w in parts], dim=1)


def _label_issues(centred: Tensor, labels: Tensor, first: Tensor, picture: Tensor) -> tuple[LabelIssues, Tensor | None]:
    """For each image; and each picture's votes, if there are classes to tell apart."""
    none, own = torch.full_like(labels, -1), labels[first]
    issues, voters = LabelIssues(torch.full((len(labels),), torch.nan), none > 0, none), own >= 0
    sizes = own[voters].bincount(minlength=int(labels.max()) + 1)
    if (sizes > 1).sum() < 2:
        return issues, None
    votes = centred.new_zeros(len(first), len(sizes))
    votes[voters] = class_votes(centred[voters], own[voters], len(sizes))
    rows = (labels >= 0) & voters[picture]
    classmates = sizes[labels[rows]] - (labels == own[picture])[rows].long()
    for whole, part in zip(issues, label_issues(votes[picture[rows]], labels[rows], classmates > 0), strict=True):
        whole[rows] = part
    return issues, votes


def doubted_labels(embeddings: Embeddings[Tensor], labels: Tensor, pictures: Tensor) -> LabelIssues:
    """What `examine` finds of the labels alone."""
    first, picture = pictures.unique(return_inverse=True)
    return _label_issues(as_one_vector(embeddings[first], centred=True), labels, first, picture)[0]


def examine(embeddings: Embeddings[Tensor], labels: Tensor, pictures: Tensor) -> Findings:
    """For images in a random order, with their `labels` (−1 for none) and the row of each one's first copy.

    The copies of a picture count once, or they would vouch for each other.
    """
    first, picture = pictures.unique(return_inverse=True)
    x, centred = (as_one_vector(embeddings[first], centred=each) for each in (False, True))
    (near, past), own = folder_support(x), labels[first]
    scores, (issues, votes) = scores_without_labels(near, past), _label_issues(centred, labels, first, picture)
    if votes is not None:
        claimed, voters = issues.suggested.where(issues.flagged, labels)[first], own >= 0
        scores[voters] = scores_with_labels(*(each[voters] for each in (centred, past, own, claimed, votes)))

    apart = [rows[scores[rows].argsort(descending=True)] for rows in clusters_apart(x, centred, own + 1)]
    suspects = _suspects(x, scores, apart)
    return Findings(scores[picture], issues, *([first[rows].tolist() for rows in each] for each in (apart, suspects)))


def _suspects(x: Tensor, scores: Tensor, apart: list[Tensor]) -> list[Tensor]:
    free = torch.ones(len(x), dtype=torch.bool)
    for rows in apart:
        free[rows] = False
    order = scores.argsort(descending=True, stable=True)
    chosen = order[free[order]][: min(SUSPECTS, max(1, len(x) // 4))]
    free[chosen] = False
    ordinary = x[free][:_ORDINARY]
    reach = (x[chosen] @ ordinary.T).topk(min(_NEAREST, len(ordinary))).values.mean(dim=1).nan_to_num(1)
    return [chosen[rows] for rows in look_alikes(x[chosen].numpy(), reach.numpy())]
