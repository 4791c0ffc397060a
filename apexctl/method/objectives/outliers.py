"""What the objectives that make their own outliers share: a queue of features for each class, and a late start."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import one_hot

from apexctl.method.objectives.base import Batch, Sizes
from apexctl.method.settings import NonNegative, Table


class OutlierConstants(Table):
    weight: NonNegative = 0.1
    """Weight of the outlier term."""
    start: Annotated[float, Field(ge=0, le=0.9)] = 0.4
    """Share of the steps after which that term begins, once every queue is full."""
    queue: Annotated[int, Field(ge=2)] = 1000
    """Features kept for each class; at most twice the smallest class's size."""


class Queues(nn.Module):
    """The latest features of each class. Every process pushes the global batch, so all hold the same."""

    slots: Tensor
    written: Tensor

    def __init__(self, sizes: Sizes, length: int, start: float) -> None:
        super().__init__()
        self.length, self.start, self._in_use = min(length, 2 * sizes.smallest_class), start, False
        # The last slot takes the rows that the same batch would overwrite.
        self.register_buffer("slots", torch.zeros(len(sizes.k), self.length + 1, sizes.features))
        self.register_buffer("written", torch.zeros(len(sizes.k), dtype=torch.int64))

    @property
    def rows(self) -> Tensor:
        """[C, Q, D], as a ring."""
        return self.slots[:, : self.length]

    @torch.no_grad()
    def push(self, features: Tensor, labels: Tensor) -> None:
        members = one_hot(labels, len(self.slots))
        order, counts = (members.cumsum(0) * members).sum(1) - 1, members.sum(0)
        kept = order >= counts[labels] - self.length
        slot = torch.where(kept, (self.written[labels] + order) % self.length, self.length)
        self.slots[labels, slot] = torch.where(kept[:, None], features, 0)
        self.written += counts

    def ready(self, batch: Batch) -> bool:
        """Whether the outlier term has begun. The device is asked only until the answer is yes."""
        self._in_use = self._in_use or (batch.progress >= self.start and self._full())
        return self._in_use

    def _full(self) -> bool:
        return int(self.written.min()) >= self.length

    def warning(self) -> str | None:
        if self._full():
            return None
        return (
            f"The outlier term never began: some class gave fewer than the {self.length:,} views that fill its queue. "
            "Train for more epochs, or shorten the objective's queue."
        )
