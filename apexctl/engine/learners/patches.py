"""Good parts, patch by patch: learnt in one pass over the images, and in bounded memory."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.data.images.decode import Decoder
from apexctl.data.splits import Splits
from apexctl.devices import full_precision
from apexctl.embeddings import Arrays, Embeddings, concatenate
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.base import ChooseK, CrossFit, Learner, Trained, table_of
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.learners.one_class import OneClassLearner
from apexctl.engine.learners.patch_store import FittedPatches, PatchStore
from apexctl.engine.learners.visibility import report_visible, smallest_visible
from apexctl.engine.processes import current_world
from apexctl.errors import ImageError, InputError, counted
from apexctl.hardware import compute_threads
from apexctl.method.patches.heat import with_heat
from apexctl.method.patches.prototypes import PatchPrototypes
from apexctl.method.statistics.calibration import DEFAULT_RATE, images_needed
from apexctl.models.encoder import TorchEncoder, made_up_pictures
from apexctl.models.patch_encoder import PatchEncoder, tokens_in_int8, with_prototypes
from apexctl.recipe import Recipe
from apexctl.runtime.encode import FunctionEncoder
from apexctl.runtime.tiles import tiles_of


class _Fitted(NamedTuple):
    """Each depth's prototypes, of the `trusted` images [N]; and the first images, `judged` without their group."""

    prototypes: Sequence[PatchPrototypes]
    trusted: Tensor
    judged: Arrays | None


class PatchLearner(OneClassLearner):
    """The encoder gets prototypes of patches. What it then gives for a whole image is learnt as one class."""

    encoder_learns = True

    @staticmethod
    def suits(recipe: Recipe, classes: int) -> bool:
        return bool(recipe.patch_layers)

    def encoder(self, splits: Splits) -> PatchEncoder:
        encoder = Learner.encoder(self, splits)
        assert isinstance(encoder, TorchEncoder)
        fast = self.recipe.has_fast_path and encoder.device.type == "cpu"
        return tokens_in_int8(encoder, self.reporter) if fast else encoder

    def learn(self, splits: Splits, choose_k: ChooseK, folder: Path) -> Trained:
        encoder = self.encoder(splits)
        if encoder.decoder.pitch:
            self._report_cost(encoder, splits)
        images, (prototypes, trusted, judged) = self._learn_patches(encoder, splits, folder)
        learnt = self.fit_trusted(images, trusted, choose_k(images.embeddings.h))
        return Trained(with_prototypes(encoder, prototypes), learnt, None if splits.calibration else judged)

    def features(self, splits: Splits) -> Tensor:
        return self._gather(self.encoder(splits), splits, None)

    def cross_fit(self, images: ImageTable, choose_k: ChooseK, cross_fitted: Arrays | None) -> CrossFit | None:
        """Parts in a jig can be as alike as copies. Where that alone puts the default rate out of reach, all count."""
        needed, pictures = images_needed(DEFAULT_RATE), 0 if images.counted is None else int(images.counted.sum())
        if needed / 2 < pictures < needed <= len(images.labels):
            self.reporter.warn(
                f"Only {pictures} of these images are distinct, so the near-copies calibrate too. If they show the "
                f"same parts again, about {1 / (pictures + 1):.0%} of new good parts will be flagged; add other parts."
            )
            images = replace(images, counted=None)
        return super().cross_fit(images, choose_k, cross_fitted)

    def _report_cost(self, encoder: PatchEncoder, splits: Splits) -> None:
        """Say what tiles will cost, before the time is spent."""
        decoder, largest = encoder.decoder, max(splits.train, key=lambda sample: sample.short_side * sample.long_side)
        tiles = len(tiles_of(decoder, *_decoded_shape(decoder, largest.long_side, largest.short_side)))
        pixels, start = made_up_pictures(decoder.size, decoder.size)[:1], time.perf_counter()
        encoder.encode(pixels)
        seconds = (time.perf_counter() - start) * tiles / (1 if encoder.batch_size else min(tiles, compute_threads()))
        self.reporter.note(
            f"To see marks of {self.recipe.smallest_defect} px, a picture of {largest.long_side:,} by "
            f"{largest.short_side:,} px is covered by {counted(tiles, 'tile')}. Its verdict will take about "
            f"{seconds:.1f} s here."
        )

    def _learn_patches(self, encoder: PatchEncoder, splits: Splits, folder: Path) -> tuple[ImageTable, _Fitted]:
        """The patches are let go on return, before the finished encoder takes its memory."""
        with TemporaryFile(dir=folder) as file:  # the system's own folder for these may lie in memory
            store = PatchStore(len(splits.train), file, self.recipe.seed)
            images = table_of(splits, Embeddings(self._gather(encoder, splits, store)))
            return images, current_world().on_main(partial(self._fit_patches, encoder, splits, images, store))

    def _gather(self, encoder: PatchEncoder, splits: Splits, store: PatchStore | None) -> Tensor:
        """The training images' h. The main process puts their tokens into `store`."""
        world, h = current_world(), list[list[float]]()
        uncached = SampleEncoder(
            FunctionEncoder(encoder.encode, encoder.decoder, encoder.batch_size), world, self.reporter
        )
        for image in uncached.stream(splits.train, "Encoding training images"):
            h.append(image.h[0].tolist())
            if store and world.is_main:
                store.add(torch.as_tensor(image.tokens)[0])
        return torch.tensor(h)

    def _fit_patches(self, encoder: PatchEncoder, splits: Splits, images: ImageTable, store: PatchStore) -> _Fitted:
        fitted = FittedPatches(store, images.groups, self.recipe.seed)

        def judge(trusted: Tensor) -> Arrays | None:
            with self.reporter.task("Finding patch prototypes"):
                fitted.fit(trusted)
            return self._judge_by_the_others(images, store, fitted) if fitted.can_leave_out else None

        with full_precision(torch.device("cpu")):
            trusted, judged = self.screen(images, judge)
            if judged is not None:
                samples = {row: splits.train[row] for row in range(len(judged)) if trusted[row]}
                with self.reporter.task("Trying planted specks"):
                    visible = smallest_visible(encoder, samples, judged, fitted)
                report_visible(*visible, self.recipe.smallest_defect, self.reporter)
        return _Fitted(fitted.prototypes, trusted, judged)

    def _judge_by_the_others(self, images: ImageTable, store: PatchStore, fitted: FittedPatches) -> Arrays:
        judged, sizes = {}, images.groups.bincount()[images.groups]
        # Groups of a like size are judged together with the least padding.
        rows = sorted(range(store.kept_whole), key=lambda row: (int(sizes[row]), int(images.groups[row])))
        with self.reporter.task("Judging each image by the others", len(rows)) as advance:
            for row, tokens, heat in fitted.heats_without((row, store.whole(row)) for row in rows):
                judged[row] = with_heat(images.embeddings.h[[row]], tokens[None], heat[None]).map(Tensor.numpy)
                advance()
        return concatenate(judged[row] for row in sorted(judged))


def _decoded_shape(decoder: Decoder, width: int, height: int) -> tuple[int, int]:
    try:
        return decoder.shape(width, height)
    except ImageError as error:
        raise InputError(f"A training picture of {width:,} by {height:,} px is {error}.") from error
