"""A run's model without its graphs: for a GPU, and for a run that has none."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.stored import read_encoder, read_head
from apexctl.embeddings import Arrays
from apexctl.run.record import Run
from apexctl.runtime.encode import Encoder, FunctionEncoder
from apexctl.runtime.graphs import Scored

Input = TypeVar("Input")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _ForkSafe(Generic[Input, Result]):
    """torch's threads do not survive a fork, and a child that asked for them would wait for ever."""

    function: Callable[[Input], Result]
    process: int = field(default_factory=os.getpid)

    def __call__(self, given: Input) -> Result:
        if os.getpid() != self.process:
            torch.set_num_threads(1)
        return self.function(given)


def model_in_torch(run: Run, device: str) -> tuple[Encoder, Callable[[Arrays], Scored]]:
    """The encoder on `device`, and the scorer."""
    with torch.random.fork_rng(devices=[]):  # a new module draws its first weights from the caller's generator
        encoder, scorer = read_encoder(run, device), FittedScorer.load(run, read_head(run))
    safe = FunctionEncoder(_ForkSafe(encoder.encode), encoder.decoder, encoder.batch_size, encoder.cache_key)
    return safe, _ForkSafe(scorer)
