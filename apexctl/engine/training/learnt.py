"""What training leaves behind, however it went about it."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from apexctl.judge import Judge, gather_evidence
from apexctl.method.objectives.base import Objective, PrototypeObjective
from apexctl.method.quality import RatedPrototypes, rate_prototypes
from apexctl.models.heads import Head
from apexctl.recipe import Recipe


@dataclass(frozen=True)
class Learnt:
    """A head and its prototypes, on the CPU, with the unaugmented training images. Only the `trusted` ones count."""

    head: Head
    prototypes: RatedPrototypes | None
    readouts: Tensor
    labels: Tensor
    trusted: Tensor

    @classmethod
    @torch.no_grad()
    def after_training(cls, head: Head, objective: Objective, readouts: Tensor, labels: Tensor) -> Self:
        rated = None
        if isinstance(objective, PrototypeObjective):
            objective.cpu()
            z = head(readouts[:, 0])
            rated = rate_prototypes(z, labels, objective.prototypes, objective.prototype_class, objective.quality)
        return cls(head, rated, readouts, labels, torch.ones_like(labels, dtype=torch.bool))

    @torch.no_grad()
    def judge(self, recipe: Recipe) -> Judge:
        """The recipe's scorer, fitted."""
        readouts, labels = self.readouts[self.trusted], self.labels[self.trusted]
        evidence = gather_evidence(readouts, labels, self.head, self.prototypes, recipe)
        return Judge.fit(evidence, self.head, recipe, recipe.verdict_scorer)
