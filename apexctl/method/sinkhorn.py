"""Balanced soft assignment of samples to prototypes, safe from overflow at any ε."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from apexctl.method.prototypes import Assignment, at_slots


@torch.no_grad()
def sinkhorn(similarity: Tensor, epsilon: float, rounds: int) -> Tensor:
    """One Sinkhorn over all samples and prototypes [B, M], as the offset [M] that it gives each prototype.

    A sample's weights are softmax(similarity / ε + offsets). The rounds rescale two vectors, and leave the matrix be.
    """
    peaks, per_bit = similarity.amax(dim=0), epsilon * math.log(2)
    # Every row and column of the kernel holds a 1 and nothing larger, so no sum below overflows or vanishes.
    exponents = (similarity - peaks).div_(per_bit)
    row_peaks = exponents.amax(dim=1)
    kernel = exponents.sub_(row_peaks[:, None]).exp2_()
    totals = row_peaks.exp2() @ kernel
    for _ in range(rounds - 1):
        totals = (kernel @ totals.reciprocal()).reciprocal() @ kernel
    return -peaks / epsilon - totals.log()


@torch.no_grad()
def sinkhorn_per_class(similarity: Tensor, labels: Tensor, slots: Tensor, epsilon: float, rounds: int) -> Assignment:
    """Each sample's weights for its own class's prototypes, from a separate Sinkhorn in each class.

    `similarity` is [B, M] and `labels` [B]. `slots` [C, max K] lists each class's prototypes, padded with -1.
    """
    own = slots[labels]
    # Sums over a class are matrix products, because scattered additions on a GPU come in no fixed order and
    # would let the processes' prototypes drift apart.
    members = one_hot(labels, len(slots)).T.to(similarity.dtype)
    padding, rows = own < 0, labels[:, None].expand_as(own)

    log_w = at_slots(similarity, own) / epsilon
    for _ in range(rounds):
        log_w = log_w.masked_fill(padding, 0)
        peak = log_w.new_zeros(slots.shape).scatter_reduce(0, rows, log_w, "amax", include_self=False)
        log_w = log_w - peak[labels]
        log_w = log_w - (members @ log_w.exp())[labels].log()
        log_w = log_w.masked_fill(padding, -torch.inf).log_softmax(dim=1)
    return Assignment(own, log_w.exp())
