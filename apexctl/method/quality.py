"""How good each prototype is, measured in and after training (APEX, step 3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from apexctl.method.ratings import RatedPrototypes


def assign(similarity: Tensor, labels: Tensor, prototype_class: Tensor) -> tuple[Tensor, Tensor]:
    """The cosine [B] to, and index [B] of, each sample's nearest prototype in its own class."""
    return similarity.masked_fill(labels[:, None] != prototype_class, -torch.inf).max(dim=1)


def cohesion(z: Tensor, labels: Tensor, prototypes: Tensor, prototype_class: Tensor) -> tuple[Tensor, Tensor]:
    """Q_C [M], the mean cosine of a prototype to its samples (0 with none), and their number [M]."""
    total, samples = z.new_zeros(len(prototypes)), labels.new_zeros(len(prototypes))
    for z_part, labels_part in zip(z.split(4096), labels.split(4096), strict=True):
        cosine, nearest = assign(z_part @ prototypes.T, labels_part, prototype_class)
        members = one_hot(nearest, len(prototypes))
        total, samples = total + cosine @ members.to(z.dtype), samples + members.sum(0)
    return total / samples.clamp(min=1), samples


def separation(prototypes: Tensor, prototype_class: Tensor) -> tuple[Tensor, Tensor]:
    """Q_S [M], 1 minus the highest cosine to a prototype of another class, and that rival's index [M]."""
    same = prototype_class[:, None] == prototype_class
    cosine, rival = (prototypes @ prototypes.T).masked_fill(same, -torch.inf).max(dim=1)
    return (1 - cosine).clamp(min=0), rival


class QualityAverage(nn.Module):
    """Moving averages of Q_C and Q_S over the batches in which a prototype had a sample."""

    terms: Tensor
    updates: Tensor

    def __init__(self, count: int, beta: float) -> None:
        super().__init__()
        self.beta = beta
        self.register_buffer("terms", torch.zeros(2, count))
        self.register_buffer("updates", torch.zeros(count, dtype=torch.int64))

    @torch.no_grad()
    def update(self, z: Tensor, labels: Tensor, prototypes: Tensor, prototype_class: Tensor) -> None:
        q_c, samples = cohesion(z, labels, prototypes, prototype_class)
        now = torch.stack([q_c, separation(prototypes, prototype_class)[0]]).to(self.terms.dtype)
        self.terms = torch.where(samples > 0, self.terms.lerp(now, self.beta), self.terms)
        self.updates = self.updates + (samples > 0)

    def corrected(self, final_separation: Tensor) -> tuple[Tensor, Tensor]:
        """Q_C and Q_S without the bias of their start at 0. A prototype never used gets 0 and its final Q_S."""
        weight = 1 - (1 - self.beta) ** self.updates.double()
        q_c, q_s = (self.terms / weight.clamp(min=1e-12)).to(self.terms.dtype)
        return q_c, torch.where(self.updates > 0, q_s, final_separation)


def rate_prototypes(
    z: Tensor, labels: Tensor, prototypes: Tensor, prototype_class: Tensor, average: QualityAverage
) -> RatedPrototypes[Tensor]:
    """Rate prototypes by one exact pass over `z`, beside the averages kept during training."""
    q_c, samples = cohesion(z, labels, prototypes, prototype_class)
    q_s, _ = separation(prototypes, prototype_class)
    return RatedPrototypes(prototypes, prototype_class, samples, q_c, q_s, *average.corrected(q_s))


def rate_modes(z: Tensor, prototypes: Tensor) -> RatedPrototypes[Tensor]:
    """Rate the prototypes of a single class. With no other class, separation is from the nearest other mode."""
    classes = torch.zeros(len(prototypes), dtype=torch.int64)
    q_c, samples = cohesion(z, classes.new_zeros(len(z)), prototypes, classes)
    q_s = separation(prototypes, torch.arange(len(prototypes)))[0].nan_to_num(posinf=0)
    return RatedPrototypes(prototypes, classes, samples, q_c, q_s, q_c, q_s)
