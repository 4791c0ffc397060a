"""How good each prototype is, measured in and after training (APEX, step 3)."""

import torch
from torch import Tensor, nn

from apexctl.method.prototypes import Assignment, at_slots, outside_slots, prototype_slots
from apexctl.method.ratings import RatedPrototypes


def _cosine_sums(similarity: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Each prototype's sum of cosines to its samples [M], and their number. A sample goes to its nearest of `own`."""
    cosine, nearest = at_slots(similarity, own).max(dim=1, keepdim=True)
    total, samples = Assignment(own.gather(1, nearest), torch.ones_like(cosine)).sums(cosine, similarity.shape[1])
    return total[:, 0], samples[:, 0].long()


def cohesion(z: Tensor, labels: Tensor, prototypes: Tensor, prototype_class: Tensor) -> tuple[Tensor, Tensor]:
    """Q_C [M], the mean cosine of a prototype to its samples (0 with none), and their number [M]."""
    slots = prototype_slots(prototype_class.bincount().tolist())
    total, samples = z.new_zeros(len(prototypes)), labels.new_zeros(len(prototypes))
    for z_part, labels_part in zip(z.split(4096), labels.split(4096), strict=True):
        part_total, part_samples = _cosine_sums(z_part @ prototypes.T, slots[labels_part])
        total, samples = total + part_total, samples + part_samples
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
    def update(self, similarity: Tensor, own: Tensor, prototypes: Tensor, classmates: Tensor) -> None:
        """From a batch's cosines [B, M], with the slots of each sample's and each prototype's class."""
        total, samples = _cosine_sums(similarity, own)
        q_s = (1 - outside_slots(prototypes @ prototypes.T, classmates).amax(dim=1)).clamp(min=0)
        now = torch.stack([total / samples.clamp(min=1), q_s]).to(self.terms.dtype)
        self.terms = torch.where(samples > 0, self.terms.lerp(now, self.beta), self.terms)
        self.updates = self.updates + (samples > 0)

    def corrected(self, final_separation: Tensor) -> tuple[Tensor, Tensor]:
        """Q_C and Q_S without the bias of their start at 0. A prototype never used gets 0 and its final Q_S."""
        weight = 1 - (1 - self.beta) ** self.updates.double()
        q_c, q_s = (self.terms / weight.clamp(min=1e-12)).to(self.terms.dtype)
        return q_c, torch.where(self.updates > 0, q_s, final_separation)


@torch.no_grad()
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
