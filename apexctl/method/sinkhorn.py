"""Balanced soft assignment of samples to prototypes, in log space."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot


@torch.no_grad()
def sinkhorn(similarity: Tensor, epsilon: float, rounds: int) -> Tensor:
    """Log weights [B, M] of every sample for every prototype. Each sample's weights sum to 1."""
    log_w = similarity / epsilon
    for _ in range(rounds):
        log_w = log_w.log_softmax(dim=0).log_softmax(dim=1)
    return log_w


@torch.no_grad()
def sinkhorn_per_class(similarity: Tensor, labels: Tensor, slots: Tensor, epsilon: float, rounds: int) -> Tensor:
    """Weights [B, M] from a separate Sinkhorn in each class; zero outside a sample's own class.

    `similarity` is [B, M] and `labels` [B]. `slots` [C, max K] lists each class's prototypes, padded with -1.
    """
    own = slots[labels]
    padding, own = own < 0, own.clamp(min=0)
    # Sums over a class are matrix products, because scattered additions on a GPU come in no fixed order and
    # would let the processes' prototypes drift apart.
    members = one_hot(labels, len(slots)).T.to(similarity.dtype)
    rows = labels[:, None].expand_as(own)

    log_w = similarity.gather(1, own) / epsilon
    for _ in range(rounds):
        log_w = log_w.masked_fill(padding, 0)
        peak = log_w.new_zeros(slots.shape).scatter_reduce(0, rows, log_w, "amax", include_self=False)
        log_w = log_w - peak[labels]
        log_w = log_w - (members @ log_w.exp())[labels].log()
        log_w = log_w.masked_fill(padding, -torch.inf).log_softmax(dim=1)
    return torch.zeros_like(similarity).scatter_add(1, own, log_w.exp())
