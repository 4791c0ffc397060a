"""Several classes on a frozen backbone: it sees each image once, and only a head trains."""

from collections.abc import Sequence
from pathlib import Path

import torch

from apexctl.embeddings import Embeddings
from apexctl.engine.learners.frozen import FrozenLearner
from apexctl.engine.learners.learnt import ImageTable, Learnt
from apexctl.engine.processes import current_world
from apexctl.engine.training.checkpoints import Journal
from apexctl.engine.training.loop import run_loop
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import FeatureViews
from apexctl.method.objectives.csi import turned_labels
from apexctl.models.heads import TurnClassifier, build_head
from apexctl.progress import Reporter
from apexctl.recipe import Recipe, load_recipe


class HeadLearner(FrozenLearner):
    @staticmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        return recipe.frozen

    def fit(self, images: ImageTable, k: Sequence[int], folder: Path | None = None) -> Learnt:
        recipe = self.recipe
        torch.manual_seed(recipe.seed)
        head = build_head(recipe, images.embeddings.h.shape[1], len(k))
        views = FeatureViews(images.embeddings, recipe, current_world().device)
        trainer = Trainer(None, head, views, images.labels, k, recipe)
        run_loop(Journal(trainer, folder), "Training", self.reporter)
        return finish(trainer, images, self.reporter)


def finish(trainer: Trainer, images: ImageTable, reporter: Reporter) -> Learnt:
    """What a finished trainer has learnt. If its head has a probe, that trains now, as a head of its own."""
    head = trainer.head.cpu().eval()
    if isinstance(head, TurnClassifier):
        assert images.embeddings.turns is not None
        turns = images.embeddings.turns.shape[1]
        with torch.no_grad():
            probed = Embeddings(head.probed(images.embeddings.turns))
        labels, groups = (each.repeat_interleave(turns) for each in (images.labels, images.groups))
        recipe = load_recipe("frozen", {"objective": "cross-entropy", "seed": trainer.recipe.seed})
        turned = ImageTable(probed, turned_labels(labels, turns), groups)
        head.probe.load_state_dict(HeadLearner(recipe, reporter).fit(turned, [1] * head.probe.dim).head.state_dict())
    return Learnt.after_training(head, trainer.objective, images)
