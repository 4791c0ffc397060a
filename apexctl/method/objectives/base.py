"""What all objectives share: their result, their precision, and prototypes as saved state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from apexctl.method.prototypes import prototype_classes, prototype_slots
from apexctl.method.quality import QualityAverage
from apexctl.method.settings import Positive, PrototypeSettings, Table


class Temperature(Table):
    tau: Positive = 0.1
    """Temperature τ."""


class Loss(NamedTuple):
    """The scalar to minimise, and its named parts."""

    total: Tensor
    terms: dict[str, Tensor]


class Sizes(NamedTuple):
    """What an objective is built for. `k` has an entry for each class; `dim` and `features` are those of z and h."""

    k: Sequence[int]
    dim: int
    features: int
    smallest_class: int


@dataclass(frozen=True)
class Batch:
    """What the training loop knows of a step. It is the same on every process, and needs no read from the device."""

    largest_class: int
    """No class has more rows than this."""
    progress: float = 0.0
    """The share of all steps that have been taken."""
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    """The objective's own draws, which follow from the seed and the step."""
    to_device: Callable[[Tensor], Tensor] = lambda tensor: tensor
    features: Tensor | None = None
    """If the objective `reads_features`: those of each row, with their graph."""
    head: Callable[[Tensor], Tensor] | None = None
    """From such features to the head's output."""


class Objective(nn.Module):
    """A loss on the head's output [B, D] and labels [B], computed in float32 or better even under autocast.

    The class attributes are all that the recipe, the engine and the scorers know about an objective.
    """

    own_scorer: ClassVar[str]
    """The scorer of its paper."""
    constants: ClassVar[type[Table] | None] = None
    """Its table in a recipe, whose keys `build` receives."""
    offers: ClassVar[Literal["prototypes", "logits", "turns"] | None] = None
    """What its model gives a scorer beside features. With logits, the head is a classifier."""
    takes_k: ClassVar[bool] = False
    """Whether it needs a K chosen for each class."""
    reads_features: ClassVar[bool] = False
    """Whether it needs `Batch.features`."""
    compiles: ClassVar[bool] = False
    """Whether its step is one graph for torch.compile: it reads nothing from `Batch`."""
    turns: ClassVar[int] = 1
    """Each view comes in this many consecutive rows, each a quarter turn further anticlockwise."""

    @classmethod
    def build(cls, sizes: Sizes, settings: PrototypeSettings, /, **constants: Any) -> Self:
        return cls(**constants)

    def forward(self, z: Tensor, labels: Tensor, batch: Batch | None = None) -> Loss:
        with torch.autocast(z.device.type, enabled=False):
            batch = Batch(len(labels)) if batch is None else batch
            return self.loss(z.to(torch.promote_types(z.dtype, torch.float32)), labels, batch)

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        raise NotImplementedError

    def warning(self) -> str | None:
        """After the last step: how the training fell short of the method, if it did."""
        return None


class PrototypeObjective(Objective):
    """An objective with `k[c]` unit prototypes for class c.

    They are buffers: they travel in `state_dict`, no optimiser touches them, and they move only in training
    mode. They start uniform in [0, 1), normalised.
    """

    offers = "prototypes"
    starts_on_data: ClassVar[bool] = False
    """Whether the prototypes start on the data whatever the recipe says."""

    prototypes: Tensor
    prototype_class: Tensor
    slots: Tensor

    def __init__(self, k: Sequence[int], dim: int, beta: float) -> None:
        super().__init__()
        if len(k) < 2 or min(k) < 1:
            raise ValueError(f"k is {list(k)}; it needs at least two classes, each with at least one prototype")
        self.k = tuple(k)
        self.beta = beta
        self.register_buffer("prototypes", normalize(torch.rand(sum(k), dim), dim=1))
        self.register_buffer("prototype_class", prototype_classes(k))
        self.register_buffer("slots", prototype_slots(k), persistent=False)
        self.quality = QualityAverage(sum(k), beta)

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        z = normalize(z, dim=1)
        before = self.prototypes.to(z.dtype)
        similarity = z @ before.T
        loss, after = self.step(z, labels, before, similarity, batch)
        if self.training:
            self.quality.update(similarity, self.slots[labels], before, self.slots[self.prototype_class])
            self.prototypes = after.detach()
        return loss

    def step(
        self, z: Tensor, labels: Tensor, prototypes: Tensor, similarity: Tensor, batch: Batch
    ) -> tuple[Loss, Tensor]:
        """The loss on unit embeddings, and the prototypes after this batch. `similarity` is z · p [B, M]."""
        raise NotImplementedError


def logsumexp(values: Tensor, temperature: float = 1.0) -> Tensor:
    """log Σ exp(v / temperature) over each row. In base 2, where torch's CPU kernel is several times as fast."""
    peak, per_bit = values.detach().amax(dim=1), temperature * math.log(2)
    return (values - peak[:, None]).mul_(1 / per_bit).exp2_().sum(1).log() + peak / temperature


def logsumexp_where(logits: Tensor, mask: Tensor) -> Tensor:
    """log Σ exp over the entries of each row that `mask` selects."""
    return logsumexp(logits.masked_fill(~mask, -torch.inf))


def off_diagonal(square: Tensor) -> Tensor:
    return ~torch.eye(len(square), dtype=torch.bool, device=square.device)
