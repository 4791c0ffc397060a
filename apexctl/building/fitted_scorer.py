"""Everything after the encoder, in torch: from embeddings to a class and a score. It always runs on the CPU."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.devices import full_precision
from apexctl.embeddings import Arrays, Embeddings
from apexctl.method.gaussians import class_means
from apexctl.method.ratings import RatedPrototypes
from apexctl.method.scorers.base import ScorerInput, State, TrainingData
from apexctl.method.scorers.lessons import with_lessons
from apexctl.method.scorers.registry import SCORERS
from apexctl.models.heads import Head, LinearClassifier
from apexctl.recipe import Recipe
from apexctl.run.files import STATISTICS
from apexctl.run.record import Run
from apexctl.runtime.graphs import Scored
from apexctl.tensor_files import Tensors, write_tensors

_CHUNK = 2048


def scorer_input(embeddings: Embeddings[Tensor], head: Head, recipe: Recipe) -> ScorerInput:
    h, outputs = embeddings.h, head.outputs(embeddings)
    measured, unscaled = normalize(h, dim=1), h
    if recipe.score_on == "z" and not isinstance(head, LinearClassifier):
        measured = unscaled = head(h) if head.classifies else outputs
    return ScorerInput(measured, embeddings, head.inputs(h), outputs, unscaled)


@torch.no_grad()
def training_data(
    embeddings: Embeddings[Tensor],
    labels: Tensor,
    head: Head,
    prototypes: RatedPrototypes[Tensor] | None,
    recipe: Recipe,
    weights: Mapping[str, float],
) -> TrainingData:
    classifier = (
        (head.linear.weight.detach(), head.linear.bias.detach()) if isinstance(head, LinearClassifier) else None
    )
    return TrainingData(scorer_input(embeddings, head, recipe), labels, recipe, prototypes, classifier, weights)


def _anchors(data: TrainingData, head: Head) -> tuple[Tensor, Tensor]:
    """Vectors, and their classes, such that the head's output has the highest product with its own class's."""
    if data.prototypes:
        return data.prototypes.vectors, data.prototypes.classes
    classes = torch.arange(int(data.labels.max()) + 1)
    if head.classifies:
        return torch.eye(len(classes)), classes
    return normalize(class_means(data.features.outputs, data.labels), dim=1), classes


@dataclass(frozen=True)
class FittedScorer:
    """A head, and the state that the scorer called `name` was fitted to. `lessons` adjusts its score."""

    head: Head
    recipe: Recipe
    name: str
    state: State
    anchors: Tensor
    anchor_classes: Tensor
    lessons: State = field(default_factory=dict)

    @classmethod
    def fit(cls, data: TrainingData, head: Head, recipe: Recipe, name: str) -> Self:
        return cls(head, recipe, name, SCORERS[name].fit(data), *_anchors(data, head))

    @classmethod
    def load(cls, run: Run, head: Head) -> Self:
        """The scorer behind the run's verdicts, exactly as it was calibrated."""
        stored, name = Tensors(run.verified(STATISTICS)), run.recipe.verdict_scorer
        anchors = stored["anchors"], stored["anchor_classes"]
        return cls(head, run.recipe, name, stored.under("scorer."), *anchors, stored.under("lessons."))

    def save(self, run: Run) -> None:
        tensors = {f"scorer.{name}": tensor for name, tensor in self.state.items()}
        tensors |= {f"lessons.{name}": tensor for name, tensor in self.lessons.items()}
        write_tensors(
            run.folder / STATISTICS, tensors | {"anchors": self.anchors, "anchor_classes": self.anchor_classes}
        )

    def forward(self, embeddings: Embeddings[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of `Scored`. The run's scorer graph is a recording of this."""
        features = scorer_input(embeddings, self.head, self.recipe)
        nearest = (features.outputs @ self.anchors.T).argmax(dim=1)
        classes = self.anchor_classes[nearest]
        first_of_class = (self.anchor_classes < classes[:, None]).sum(dim=1)
        scores = SCORERS[self.name].score(self.state, features)
        if self.lessons:
            scores = with_lessons(scores, self.lessons, embeddings)
        return classes, scores, nearest - first_of_class

    @torch.no_grad()
    def __call__(self, embeddings: Arrays | Embeddings[Tensor]) -> Scored:
        """Score any number of images."""
        tensors = embeddings.map(torch.as_tensor)
        with full_precision(tensors.h.device):
            parts = [self.forward(tensors[start : start + _CHUNK]) for start in range(0, len(tensors), _CHUNK)]
        return Scored(*map(np.concatenate, zip(*parts, strict=True)))
