"""How foreign each image looks among the rest of its folder, and which small clusters stand apart."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from apexctl.method.neighbours import NEIGHBOURS, nearest_others

_REFERENCES, _REFERENCES_OF_REACH, _CHUNK = 10_000, 4096, 1024
_STRANGERS_OF_FOLDER, _STRANGERS_OF_CLASS = 0.02, 0.1  # so many neighbours may be strangers of one kind
_WEIGHT_OF_FOLDER = 0.3
SMALLEST_CLUSTER, LARGEST_SHARE, MOST_CLUSTERS = 3, 0.04, 12
_WIDE = 0.3  # such a gap counts around a cluster of any size
_PAST_CHANCE = 1.2  # so does one of this many times the gap that chance makes, which narrows as a cluster grows
_FOREIGN, _MEMBERS_TRIED = 0.2, 64  # a cluster is given if it lies among this share of the folder's farthest images


def _standard(values: Tensor) -> Tensor:
    return (values - values.median()) / values.std().clamp(min=1e-6)


def _passed_over(references: int) -> int:
    return min(math.ceil(_STRANGERS_OF_FOLDER * references), references - 2)


def folder_support(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit vector's mean cosine [N] with its nearest neighbours; and with those after its nearest 2%."""
    passed_over = _passed_over(references := min(len(x), _REFERENCES))
    cosines = nearest_others(x, references, passed_over + NEIGHBOURS)
    return cosines[:, :NEIGHBOURS].mean(dim=1), cosines[:, passed_over:].mean(dim=1)


def class_support(x: Tensor, labels: Tensor, claimed: Tensor) -> Tensor:
    """How near each unit vector [N] lies to the body of its `claimed` class, which is past the nearest tenth of it.

    A cosine counts for less where its neighbour has near neighbours anyway.
    """
    reach = nearest_others(x, _REFERENCES_OF_REACH, NEIGHBOURS).mean(dim=1)
    discount, support = reach.clamp(min=reach.quantile(0.1)) / 2, torch.full((len(x),), torch.nan)
    for label in claimed.unique():
        members = torch.where(labels == label)[0][:_REFERENCES]
        others, body = len(members) - 1, x[members].T
        first = int(_STRANGERS_OF_CLASS * others)
        for rows in torch.where(claimed == label)[0].split(_CHUNK):
            closeness = (x[rows] @ body - discount[members]).masked_fill(rows[:, None] == members, -torch.inf)
            count = min(others, first + min(NEIGHBOURS, others // 2 + 1))
            support[rows] = closeness.topk(count).values[:, first:].mean(dim=1)
    return support.nan_to_num(float(support.nanmedian().nan_to_num()))  # a class of one image says nothing


def scores_without_labels(near: Tensor, past: Tensor) -> Tensor:
    """Higher [N] for an image that looks more foreign, in standard deviations above the usual one."""
    return _standard(-_standard(past) - _standard(near) / 2)


def scores_with_labels(centred: Tensor, past: Tensor, labels: Tensor, claimed: Tensor, votes: Tensor) -> Tensor:
    """The same, where a stranger is an image that no class claims. One that another class does is only mislabelled."""
    claim = votes.amax(dim=1) + votes.gather(1, labels[:, None])[:, 0] / 2
    support = class_support(centred, labels, claimed)
    return _standard(-_standard(claim) - _standard(support) - _WEIGHT_OF_FOLDER * _standard(past))


def clusters_apart(x: Tensor, centred: Tensor, labels: Tensor) -> list[Tensor]:
    """The rows of small clusters whose images would look foreign but for each other, the most foreign cluster first.

    A varied folder is full of tight clusters, so a gap alone says little. One that is most of a class is not given.
    """
    references, sizes = centred[:_REFERENCES], labels.bincount()
    usual = (centred[:_CHUNK] @ references.T).fill_diagonal_(-torch.inf)
    limit, found = _past_the_nearest(usual).quantile(_FOREIGN), []
    for rows in _clusters_with_a_gap(x):
        if not (2 * labels[rows].bincount(minlength=len(sizes)) > sizes).any():
            cosines = centred[rows[:_MEMBERS_TRIED]] @ references.T
            outside = _past_the_nearest(cosines.index_fill_(1, rows[rows < len(references)], -torch.inf)).mean()
            found += [(float(outside), rows)] if outside < limit else []
    return [rows for _, rows in sorted(found, key=lambda each: each[0])[:MOST_CLUSTERS]]


def _past_the_nearest(cosines: Tensor) -> Tensor:
    """Each row's mean [N] of its highest after the first 2%, which may be a part of its kind that the cluster lacks."""
    first = _passed_over(references := cosines.shape[1])
    return cosines.topk(first + min(NEIGHBOURS, references // 2)).values[:, first:].mean(dim=1)


def _clusters_with_a_gap(x: Tensor) -> Iterator[Tensor]:
    """The rows of small clusters of unit vectors [N, D].

    Around an image in such a cluster, the neighbours' distance jumps where the cluster ends. A gap is that jump as a
    share of the distance beyond it.
    """
    references = x[:_REFERENCES]
    largest = min(max(2 * SMALLEST_CLUSTER, int(LARGEST_SHARE * len(references))), len(references) // 4)
    if largest < SMALLEST_CLUSTER:
        return
    others = torch.arange(SMALLEST_CLUSTER - 1, largest)
    # The jump is measured over a stretch, so that a few images in between do not hide it.
    inner, outer = (0.85 * others).ceil().long() - 1, (1.15 * others).ceil().long()
    distances = 1 - nearest_others(references, len(references), int(outer[-1]) + 1)
    needed = (_PAST_CHANCE * (1 / (inner + 1) - 1 / (outer + 1)).sqrt()).clamp(max=_WIDE)
    gaps, ends = ((1 - distances[:, inner] / distances[:, outer].clamp(min=1e-6)) / needed).max(dim=1)
    taken = torch.zeros(len(x), dtype=torch.bool)
    for seed in gaps.argsort(descending=True, stable=True)[: int((gaps > 1).sum())].tolist():
        if not taken[seed]:
            inside = 1 - x @ x[seed] <= distances[seed, [inner[ends[seed]], outer[ends[seed]]]].mean()
            rows, taken = torch.where(inside & ~taken)[0], taken | inside
            if len(rows) >= SMALLEST_CLUSTER:
                yield rows
