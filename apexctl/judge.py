"""Everything after the backbone: from its readouts to a class and a score. It always runs on the CPU."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.devices import full_precision
from apexctl.method.gaussians import class_means
from apexctl.method.heat import heat_values
from apexctl.method.quality import RatedPrototypes
from apexctl.method.scorers.base import Evidence, Features, State
from apexctl.method.scorers.registry import SCORERS
from apexctl.models.heads import Head, LinearClassifier
from apexctl.recipe import Recipe
from apexctl.run.files import STATISTICS
from apexctl.run.record import Run
from apexctl.storage import write_tensors

_CHUNK = 2048


def features_of(readouts: Tensor, head: Head, recipe: Recipe) -> Features:
    h, outputs, unit, heat = readouts[:, 0], head.outputs(readouts), normalize(readouts, dim=2), None
    measured, unscaled = unit[:, 0], h
    if recipe.score_on == "z" and not isinstance(head, LinearClassifier):
        measured = unscaled = head(h) if head.classifies else outputs
    if recipe.patch_layers:
        unit, heat = unit[:, :1], heat_values(readouts)
    return Features(measured, unit, head.inputs(h), outputs, unscaled, heat)


@torch.no_grad()
def gather_evidence(
    readouts: Tensor, labels: Tensor, head: Head, prototypes: RatedPrototypes | None, recipe: Recipe
) -> Evidence:
    classifier = (
        (head.linear.weight.detach(), head.linear.bias.detach()) if isinstance(head, LinearClassifier) else None
    )
    return Evidence(features_of(readouts, head, recipe), labels, recipe, prototypes, classifier)


def stored_evidence(run: Run, head: Head, recipe: Recipe) -> Evidence:
    """The training images that the run learnt from, seen under the scoring settings of `recipe`."""
    readouts, labels, trusted = run.read_features()
    return gather_evidence(readouts[trusted], labels[trusted], head, run.read_prototypes(), recipe)


def _anchors(evidence: Evidence, head: Head) -> tuple[Tensor, Tensor]:
    """Vectors, and their classes, such that the head's output has the highest product with its own class's."""
    if evidence.prototypes:
        return evidence.prototypes.vectors, evidence.prototypes.classes
    classes = torch.arange(int(evidence.labels.max()) + 1)
    if head.classifies:
        return torch.eye(len(classes)), classes
    return normalize(class_means(evidence.features.outputs, evidence.labels), dim=1), classes


class Judgement(NamedTuple):
    """For each image [N]: the nearest class, the score, and the nearest prototype's index within that class."""

    classes: Tensor
    scores: Tensor
    prototypes: Tensor


@dataclass(frozen=True)
class Judge:
    head: Head
    recipe: Recipe
    scorer: str
    state: State
    anchors: Tensor
    anchor_classes: Tensor

    @classmethod
    def fit(cls, evidence: Evidence, head: Head, recipe: Recipe, scorer: str) -> Self:
        return cls(head, recipe, scorer, SCORERS[scorer].fit(evidence), *_anchors(evidence, head))

    @classmethod
    def load(cls, run: Run, head: Head) -> Self:
        """The judge that gives the run's verdicts, exactly as it was calibrated."""
        stored, scorer = run.tensors(STATISTICS), run.recipe.verdict_scorer
        return cls(head, run.recipe, scorer, stored.under("scorer."), stored["anchors"], stored["anchor_classes"])

    def save(self, run: Run) -> None:
        tensors = {f"scorer.{name}": tensor for name, tensor in self.state.items()}
        write_tensors(
            run.folder / STATISTICS, tensors | {"anchors": self.anchors, "anchor_classes": self.anchor_classes}
        )

    def judge_batch(self, readouts: Tensor) -> Judgement:
        features = features_of(readouts, self.head, self.recipe)
        nearest = (features.outputs @ self.anchors.T).argmax(dim=1)
        classes = self.anchor_classes[nearest]
        first_of_class = (self.anchor_classes < classes[:, None]).sum(dim=1)
        return Judgement(classes, SCORERS[self.scorer].score(self.state, features), nearest - first_of_class)

    @torch.no_grad()
    def __call__(self, readouts: Tensor) -> Judgement:
        """Judge any number of images."""
        with full_precision(readouts.device):
            return Judgement(*map(torch.cat, zip(*map(self.judge_batch, readouts.split(_CHUNK)), strict=True)))
