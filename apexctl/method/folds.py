"""Folds for cross-fitting, which never part a group."""

import numpy as np
import torch
from torch import Tensor

FOLDS = 5
NEVER_HELD_OUT = -1


def assign_folds(labels: Tensor, groups: Tensor) -> Tensor:
    """Each image's fold [N], given the index of its class [N] and of its group [N].

    The largest groups are placed first, each where its own classes are scarcest. A class that would lie wholly in one
    fold could not be learnt without that fold, so its groups get `NEVER_HELD_OUT`.
    """
    label, (_, group) = labels.numpy(), np.unique(groups.numpy(), return_inverse=True)
    sizes, class_sizes = np.bincount(group), np.bincount(label)
    members = np.split(label[np.argsort(group, kind="stable")], sizes.cumsum()[:-1])
    fold, held, totals = np.empty(len(sizes), np.int64), np.zeros((FOLDS, len(class_sizes))), np.zeros(FOLDS)
    for index in np.argsort(-sizes, kind="stable"):
        own, counts = np.unique(members[index], return_counts=True)
        fold[index] = chosen = np.lexsort((totals, held[:, own] @ (counts / class_sizes[own] ** 2)))[0]
        held[chosen, own] += counts
        totals[chosen] += sizes[index]
    confined = np.flatnonzero((held > 0).sum(axis=0) == 1)
    fold[group[np.isin(label, confined)]] = NEVER_HELD_OUT
    return torch.from_numpy(fold[group])
