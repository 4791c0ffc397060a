"""How foreign each image looks among the rest of its folder, and which small clusters stand apart."""

import math

import torch
from torch import Tensor

from apexctl.method.neighbours import NEIGHBOURS, nearest_others

_REFERENCES, _REFERENCES_OF_REACH, _CHUNK = 10_000, 4096, 1024
_STRANGERS_OF_FOLDER, _STRANGERS_OF_CLASS = 0.02, 0.1  # so many neighbours may be strangers of one kind
_WEIGHT_OF_FOLDER = 0.3
SMALLEST_CLUSTER, LARGEST_SHARE, APART = 3, 0.04, 0.3


def _standard(values: Tensor) -> Tensor:
    return (values - values.median()) / values.std().clamp(min=1e-6)


def folder_support(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each unit vector's mean cosine [N] with its nearest neighbours; and with those after its nearest 2%."""
    references = min(len(x), _REFERENCES)
    passed_over = min(math.ceil(_STRANGERS_OF_FOLDER * references), references - 2)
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


def clusters_apart(x: Tensor, labels: Tensor) -> list[tuple[float, Tensor]]:
    """Small clusters of unit vectors [N, D] with a gap around them, the widest gap first, each with its rows.

    Around an image in such a cluster, the neighbours' distance jumps where the cluster ends. A gap is that jump as a
    share of the distance beyond it. A cluster that is most of a class is that class, and is not given.
    """
    references = x[:_REFERENCES]
    largest = min(max(2 * SMALLEST_CLUSTER, int(LARGEST_SHARE * len(references))), len(references) // 4)
    if largest < SMALLEST_CLUSTER:
        return []
    others = torch.arange(SMALLEST_CLUSTER - 1, largest)
    # The jump is measured over a stretch, so that a few images in between do not hide it.
    inner, outer = (0.85 * others).ceil().long() - 1, (1.15 * others).ceil().long()
    distances = 1 - nearest_others(references, len(references), int(outer[-1]) + 1)
    gaps, ends = (1 - distances[:, inner] / distances[:, outer].clamp(min=1e-6)).max(dim=1)
    taken, sizes, found = torch.zeros(len(x), dtype=torch.bool), labels.bincount(), []
    for seed in gaps.argsort(descending=True, stable=True)[: int((gaps > APART).sum())].tolist():
        if taken[seed]:
            continue
        radius = distances[seed, [inner[ends[seed]], outer[ends[seed]]]].mean()
        inside = 1 - x @ x[seed] <= radius
        rows, taken = torch.where(inside & ~taken)[0], taken | inside
        is_a_class = (2 * labels[rows].bincount(minlength=len(sizes)) > sizes).any()
        if len(rows) >= SMALLEST_CLUSTER and not is_a_class:
            found.append((float(gaps[seed]), rows))
    return found
