"""A run's model applied to sets of images: one extraction, any number of scorers."""

import functools

import torch
from torch import Tensor

from apexctl.data.samples import Sample
from apexctl.devices import full_precision
from apexctl.engine.features import SharedExtractor
from apexctl.engine.ood_sets import ImageSets
from apexctl.judge import Judge, stored_evidence
from apexctl.method.scorers.logits import odin_inputs
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.run.files import HEAD
from apexctl.run.record import Run

KNOWN = ""  # the known images' key among the sets, which no source can be called


class EncodedSets:
    def __init__(self, run: Run, sets: ImageSets, reporter: Reporter) -> None:
        self.run, self._reporter = run, reporter
        self._encoder, self._head = run.read_model()
        self._extractor = SharedExtractor.of(self._encoder)
        self._sets = {KNOWN: sets.known, **sets.ood}

    def judge(self, scorer: str, recipe: Recipe) -> Judge:
        """The scorer, fitted under the scoring settings of `recipe`."""
        if recipe == self.run.recipe and scorer == recipe.verdict_scorer:
            return Judge.load(self.run, self._head)
        with self._reporter.task(f"Fitting {scorer}"):
            return Judge.fit(stored_evidence(self.run, self._head, recipe), self._head, recipe, scorer)

    @functools.cached_property
    def _encoded(self) -> dict[str, tuple[list[Sample], Tensor]]:
        return {
            name: self._extractor.readable(samples, name or "the known set", self._reporter)
            for name, samples in self._sets.items()
        }

    @property
    def samples(self) -> dict[str, list[Sample]]:
        """The images of each set that could be read, in the order of their scores."""
        return {name: samples for name, (samples, _) in self._encoded.items()}

    @property
    def readouts(self) -> dict[str, Tensor]:
        return {name: readouts for name, (_, readouts) in self._encoded.items()}

    def scores(self, judge: Judge) -> dict[str, Tensor]:
        if judge.scorer != "odin":
            return {name: judge(readouts).scores for name, (_, readouts) in self._encoded.items()}
        plain = self._extractor
        key = f"{plain.key}-odin-{self.run.record.checksums[HEAD][:16]}"
        nudged = SharedExtractor(self._nudged_readouts, plain.decoder, max(1, plain.batch_size // 2), key)
        return {
            name: judge(nudged.exactly(samples, f"ODIN's pass over {name or 'the known set'}", self._reporter)).scores
            for name, samples in self.samples.items()
        }

    def classes(self, judge: Judge) -> dict[str, Tensor]:
        return {name: judge(readouts).classes for name, (_, readouts) in self._encoded.items()}

    def accuracy(self, judge: Judge) -> float | None:
        """In percent, over the known images that have a label. One class is always right, so it has none."""
        samples, readouts = self._encoded[KNOWN]
        given, names = judge(readouts).classes.tolist(), set(self.run.classes)
        right = [self.run.classes[c] == s.label for s, c in zip(samples, given, strict=True) if s.label in names]
        return 100 * sum(right) / len(right) if right and len(names) > 1 else None

    @torch.no_grad()
    def _nudged_readouts(self, pixels: Tensor) -> Tensor:
        encoder = self._encoder
        x = encoder.inputs(pixels.to(encoder.device))
        with full_precision(encoder.device):
            nudged = odin_inputs(lambda x: self._head(encoder.backbone(x)[:, 0].cpu()), x, encoder.std)
            return encoder.backbone(nudged).cpu()
