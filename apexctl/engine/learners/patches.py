"""Good parts, patch by patch: learnt in one pass over the images, and in bounded memory."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.data.splits import Splits
from apexctl.devices import full_precision
from apexctl.embeddings import Arrays, Embeddings, concatenate
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.base import ChooseK, Trained, table_of
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.learners.one_class import OneClassLearner
from apexctl.engine.processes import current_world
from apexctl.method.folds import assign_folds
from apexctl.method.patches import PatchPrototypes, fit_patch_prototypes
from apexctl.models.encoder import TorchEncoder
from apexctl.models.patch_backbone import PatchBackbone, patch_embeddings
from apexctl.recipe import Recipe
from apexctl.runtime.encode import FunctionEncoder

MOST_PATCHES = 2**18
"""Prototypes are fitted to this many patches, drawn evenly from all of the images."""
MOST_KEPT_WHOLE = 320
"""The first images keep all their tokens, to be judged by prototypes that did not see them."""


class _Patches(NamedTuple):
    """Of the tokens `drawn` [depths, N, share, D], those that are `filled` [N, share] exist."""

    images: ImageTable
    drawn: Tensor
    filled: Tensor
    whole: list[Tensor]


class PatchLearner(OneClassLearner):
    """The encoder gets prototypes of patches. What it then gives for a whole image is learnt as one class."""

    @staticmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        return bool(recipe.patch_layers)

    def learn(self, splits: Splits, choose_k: ChooseK, folder: Path) -> Trained:
        encoder = self.encoder(splits)
        assert isinstance(encoder, TorchEncoder) and isinstance(encoder.backbone, PatchBackbone)
        patches = self._draw(encoder, encoder.backbone, splits)
        prototypes, trusted, cross_fitted = current_world().on_main(lambda: self._fit_patches(patches))
        encoder.backbone.adopt(prototypes)
        learnt = self.fit_trusted(patches.images, trusted, choose_k(patches.images.embeddings.h))
        return Trained(encoder, learnt, cross_fitted)

    def features(self, splits: Splits) -> Tensor:
        encoder = self.encoder(splits)
        without_tokens = FunctionEncoder(lambda x: Embeddings(encoder.encode(x).h), encoder.decoder, encoder.batch_size)
        return self.encode(without_tokens, splits).embeddings.h

    def _draw(self, encoder: TorchEncoder, backbone: PatchBackbone, splits: Splits) -> _Patches:
        world, samples, generator = current_world(), splits.train, torch.Generator().manual_seed(self.recipe.seed)
        uncached = FunctionEncoder(encoder.encode, encoder.decoder, encoder.batch_size)
        share = min(backbone.most_patches, max(1, MOST_PATCHES // len(samples))) if world.is_main else 0
        # Made beforehand: small tensors kept one by one would pin the freed memory of each image's tokens.
        h, whole = torch.empty(len(samples), backbone.dim), list[Tensor]()
        drawn = torch.empty(len(backbone.depths), len(samples), share, backbone.dim, dtype=torch.float16)
        filled = torch.zeros(drawn.shape[1:3], dtype=torch.bool)
        for row, image in enumerate(
            SampleEncoder(uncached, world, self.reporter).stream(samples, "Encoding training images")
        ):
            h[row], tokens = torch.from_numpy(image.h[0]), torch.as_tensor(image.tokens)
            if world.is_main:
                patches = tokens[0].flatten(1, 2)
                picked = torch.randperm(patches.shape[1], generator=generator)[:share]
                drawn[:, row, : len(picked)], filled[row, : len(picked)] = patches[:, picked], True
                whole += [tokens.half()] if len(whole) < MOST_KEPT_WHOLE and not splits.calibration else []
        return _Patches(table_of(splits, Embeddings(h)), drawn, filled, whole)

    def _fit_patches(self, patches: _Patches) -> tuple[list[PatchPrototypes], Tensor, Arrays | None]:
        """Prototypes for each depth; and the heat of the images kept whole, each from the other folds' prototypes."""
        images, drawn, filled, whole = patches

        def fit(chosen: Tensor) -> list[PatchPrototypes]:
            return [fit_patch_prototypes(depth[filled & chosen[:, None]].float(), self.recipe.seed) for depth in drawn]

        def judge(trusted: Tensor) -> Arrays | None:
            fold, judged = assign_folds(images.labels, images.groups), {}
            folds = fold[: len(whole)].unique()
            with self.reporter.task("Cross-fitting patch prototypes", len(folds)) as advance:
                for number in folds:
                    prototypes = fit(trusted & (fold != number))
                    for row in torch.where(fold[: len(whole)] == number)[0].tolist():
                        judged[row] = patch_embeddings(whole[row].float(), prototypes).map(Tensor.numpy)
                    advance()
            return concatenate(judged[row] for row in sorted(judged)) if judged else None

        with full_precision(drawn.device):
            trusted, cross_fitted = self.screen(images, judge)
            with self.reporter.task("Finding patch prototypes"):
                return fit(trusted), trusted, cross_fitted
