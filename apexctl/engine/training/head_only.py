"""From a trained head to a judge; and calibration scores for sets too small to spare any images."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from apexctl.engine.processes import current_world
from apexctl.engine.training.checkpoints import Journal
from apexctl.engine.training.loop import run_loop
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import FeatureViews
from apexctl.judge import Judge, gather_evidence
from apexctl.method.calibration import assign_folds
from apexctl.method.objectives.base import Objective, PrototypeObjective
from apexctl.method.quality import RatedPrototypes, rate_prototypes
from apexctl.models.heads import Head, build_head
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Recipe

FOLDS = 5


def train_head(
    h: Tensor, labels: Tensor, k: Sequence[int], recipe: Recipe, reporter: Reporter, folder: Path | None = None
) -> tuple[Head, Objective]:
    """Train a head alone, on a frozen backbone's features [N, D]."""
    torch.manual_seed(recipe.seed)
    head = build_head(recipe, h.shape[1], len(k))
    trainer = Trainer(
        head, head.dim, FeatureViews(h, recipe.feature_dropout, current_world().device), labels, k, recipe
    )
    run_loop(Journal(trainer, folder), "Training", reporter)
    return head, trainer.objective


@torch.no_grad()
def fit_judge(
    readouts: Tensor, labels: Tensor, head: Head, objective: Objective, recipe: Recipe
) -> tuple[Judge, RatedPrototypes | None]:
    """Rate the prototypes and fit the recipe's scorer, on the unaugmented training images."""
    head, rated = head.cpu().eval(), None
    if isinstance(objective, PrototypeObjective):
        objective.cpu()
        z = head(readouts[:, 0])
        rated = rate_prototypes(z, labels, objective.prototypes, objective.prototype_class, objective.quality)
    evidence = gather_evidence(readouts, labels, head, rated, recipe)
    return Judge.fit(evidence, head, recipe.verdict_scorer), rated


def cross_fit(
    readouts: Tensor, labels: Tensor, digests: Sequence[str], k: Sequence[int], recipe: Recipe, reporter: Reporter
) -> Tensor:
    """Score each training image with a head and a scorer that never saw it."""
    position = {digest: index for index, digest in enumerate(digests)}
    fold = assign_folds(labels, torch.tensor([position[digest] for digest in digests]), FOLDS)
    scores = [torch.empty(0)]
    with reporter.task("Calibrating by cross-fitting", FOLDS) as advance:
        for held in (fold == index for index in range(FOLDS)):
            if held.any():
                head, objective = train_head(readouts[~held, 0], labels[~held], k, recipe, SILENT)
                judge, _ = fit_judge(readouts[~held], labels[~held], head, objective, recipe)
                scores.append(judge(readouts[held])[1])
            advance()
    return torch.cat(scores)
