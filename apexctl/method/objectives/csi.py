"""CSI with labels: Tack et al., "Novelty Detection via Contrastive Learning on Shifted Instances", arXiv 2007.08176."""

import torch
from torch import Tensor

from apexctl.method.objectives.base import Batch, Loss, Temperature
from apexctl.method.objectives.supcon import SupConLoss
from apexctl.method.settings import Positive


def turned_labels(labels: Tensor, turns: int) -> Tensor:
    """A label for each pair of class and turn, for rows that run through the turns."""
    return labels * turns + torch.arange(len(labels), device=labels.device) % turns


def mean_over_turns(logits: Tensor) -> Tensor:
    """ℓ [B, C] from the logits [B, turns, C · turns] of those labels: each turn of an image speaks for that turn."""
    return logits.unflatten(2, (-1, logits.shape[1])).diagonal(dim1=1, dim2=3).mean(dim=2)


class CsiConstants(Temperature):
    tau: Positive = 0.07
    """Temperature τ."""


class CsiLoss(SupConLoss):
    """SupCon, in which each quarter turn of a class is a class of its own."""

    own_scorer, constants, offers, turns = "turned-msp", CsiConstants, "turns", 4

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        return super().loss(z, turned_labels(labels, self.turns), batch)
