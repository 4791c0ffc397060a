"""Learning on a frozen backbone's features: cheap enough to do again for each fold of a calibration."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.engine.processes import current_world
from apexctl.engine.training.checkpoints import Journal
from apexctl.engine.training.learnt import Learnt
from apexctl.engine.training.loop import run_loop
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import FeatureViews
from apexctl.method.clusters import cluster_centres
from apexctl.method.neighbours import foreign
from apexctl.method.objectives.csi import turned_labels
from apexctl.method.quality import rate_modes
from apexctl.method.scorers.fusion import weight_of_labels
from apexctl.method.statistics.calibration import assign_folds
from apexctl.models.heads import TurnClassifier, build_head
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Recipe, load_recipe

FOLDS = 5


def learn_frozen(
    readouts: Tensor, labels: Tensor, k: Sequence[int], recipe: Recipe, reporter: Reporter, folder: Path | None = None
) -> Learnt:
    """Train a head alone. One class gives it nothing to tell apart; then only the modes are found."""
    torch.manual_seed(recipe.seed)
    h, world = readouts[:, 0], current_world()
    head = build_head(recipe, h.shape[1], len(k))
    if len(k) == 1:
        z = normalize(h, dim=1)
        trusted = ~foreign(z)
        prototypes = cluster_centres(z[trusted], labels[trusted], k, recipe.seed)
        return Learnt(head.eval(), rate_modes(z[trusted], prototypes), readouts, labels, trusted)
    trainer = Trainer(None, head, FeatureViews(readouts, recipe, world.device), labels, k, recipe)
    run_loop(Journal(trainer, folder), "Training", reporter)
    return finish(trainer, readouts, reporter)


def finish(trainer: Trainer, readouts: Tensor, reporter: Reporter) -> Learnt:
    """What a finished trainer has learnt, given its images' readouts. A head's probe trains now, as a frozen head."""
    head, labels = trainer.head.cpu().eval(), trainer.labels
    if isinstance(head, TurnClassifier):
        turns = readouts.shape[1]
        with torch.no_grad():
            probed, targets = head.probed(readouts), turned_labels(labels.repeat_interleave(turns), turns)
        recipe = load_recipe("frozen", {"objective": "cross-entropy", "seed": trainer.recipe.seed})
        fitted = learn_frozen(probed[:, None], targets, [1] * head.probe.dim, recipe, reporter)
        head.probe.load_state_dict(fitted.head.state_dict())
    return Learnt.after_training(head, trainer.objective, readouts, labels)


def picture_folds(labels: Tensor, pictures: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Each image's fold, which its copies share, and whether it is the one copy that counts."""
    position = {picture: index for index, picture in reversed(list(enumerate(pictures)))}
    content = torch.tensor([position[picture] for picture in pictures])
    return assign_folds(labels, content, FOLDS), content == torch.arange(len(content))


def cross_fit(
    readouts: Tensor,
    labels: Tensor,
    pictures: Sequence[str],
    k: Sequence[int],
    recipe: Recipe,
    reporter: Reporter,
    probes: Tensor | None = None,
) -> Tensor:
    """Score one copy of each picture with a head and a scorer that saw no copy of it.

    With `probes`, only the first images are scored, and by these readouts.
    """
    (fold, counted), judged = picture_folds(labels, pictures), readouts if probes is None else probes
    # A fold's scores stand in for the final ones, so it keeps their mix of terms and their number of modes.
    weight = weight_of_labels(normalize(readouts[:, 0], dim=1), labels, recipe)
    scores = [torch.empty(0)]
    with reporter.task("Calibrating by cross-fitting", FOLDS) as advance:
        for held in (fold == index for index in range(FOLDS)):
            if held.any():
                mode_size = recipe.mode_size * float((~held).double().mean())
                alike = recipe.with_settings({"label_weight": weight, "mode_size": mode_size})
                judge = learn_frozen(readouts[~held], labels[~held], k, alike, SILENT).judge(alike)
                scores.append(judge(judged[(held & counted)[: len(judged)]]).scores)
            advance()
    return torch.cat(scores)
