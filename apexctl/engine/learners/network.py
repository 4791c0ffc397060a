"""A backbone that trains, wholly or in its last blocks, as in the paper."""

from dataclasses import replace
from pathlib import Path

import torch

from apexctl.data.pixel_cache import decode_all
from apexctl.data.splits import Splits
from apexctl.engine.learners.base import ChooseK, Learner, Trained
from apexctl.engine.learners.head import finish
from apexctl.engine.learners.learnt import Learnt
from apexctl.engine.processes import current_world
from apexctl.engine.training.checkpoints import Journal
from apexctl.engine.training.loop import run_loop
from apexctl.engine.training.pace import warn_if_slow
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import PixelViews
from apexctl.method.trial.result import Trial
from apexctl.models.encoder import TorchEncoder
from apexctl.models.heads import build_head
from apexctl.progress import SILENT
from apexctl.recipe import Recipe


class NetworkLearner(Learner):
    encoder_learns = True

    @staticmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        return not recipe.frozen

    def learn(self, splits: Splits, choose_k: ChooseK, folder: Path) -> Trained:
        world, recipe, reporter = current_world(), self.recipe, self.reporter
        encoder, labels = self.encoder(splits), torch.from_numpy(splits.labels(splits.train))
        assert isinstance(encoder, TorchEncoder)
        warn_if_slow(encoder, recipe, len(labels), reporter)
        k = choose_k(None)
        views = PixelViews(decode_all(splits.train, encoder.decoder, reporter), recipe, world.device)
        torch.manual_seed(recipe.seed)
        head = build_head(recipe, encoder.backbone.dim, len(k))
        trainer = Trainer(encoder.ready_to_train(world.device), head, views, labels, k, recipe)
        run_loop(Journal(trainer, folder), "Training", reporter)
        world.adopt_buffers(encoder)
        images = self.encode(encoder.eval(), splits)
        # Outliers show only once the backbone has trained, so only the scorer can be spared them.
        return Trained(encoder, replace(finish(trainer, images, reporter), trusted=~self.outliers(images)))

    def trial(self, splits: Splits, learnt: Learnt) -> Trial | None:
        """On the backbone as it was before training: the trained one has seen every class that a trial leaves out."""
        untrained = replace(self, reporter=SILENT).encoder(splits)
        return super().trial(splits, replace(learnt, images=self.encode(untrained, splits)))
