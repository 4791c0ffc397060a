"""A run's model applied to sets of images: encoded once, for any number of scorers."""

import functools

import torch

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.stored import read_encoder, read_head, read_training_data
from apexctl.data.images.decode import Pixels
from apexctl.data.samples import Sample
from apexctl.devices import full_precision
from apexctl.embeddings import Arrays
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.ood_sets import ImageSets
from apexctl.engine.processes import current_world
from apexctl.method.scorers.logits import odin_inputs
from apexctl.method.statistics.calibration import Scores
from apexctl.models.encoder import TorchEncoder
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.run.record import Run
from apexctl.runtime.encode import FunctionEncoder

KNOWN = ""  # the known images' key among the sets, which no source can be called


class EncodedSets:
    def __init__(self, run: Run, sets: ImageSets, reporter: Reporter) -> None:
        self.run, self._reporter = run, reporter
        self._encoder, self._head = read_encoder(run, current_world().device), read_head(run)
        self._sets = {KNOWN: sets.known, **sets.ood}

    def scorer(self, name: str, recipe: Recipe) -> FittedScorer:
        """The scorer, fitted under the scoring settings of `recipe`."""
        if recipe == self.run.recipe and name == recipe.verdict_scorer:
            return FittedScorer.load(self.run, self._head)
        with self._reporter.task(f"Fitting {name}"):
            return FittedScorer.fit(read_training_data(self.run, self._head, recipe), self._head, recipe, name)

    @functools.cached_property
    def _encoded(self) -> dict[str, tuple[list[Sample], Arrays]]:
        encoder = SampleEncoder(self._encoder, current_world(), self._reporter)
        return {name: encoder.encode_readable(samples, name or "the known set") for name, samples in self._sets.items()}

    @property
    def samples(self) -> dict[str, list[Sample]]:
        """The images of each set that could be read, in the order of their scores."""
        return {name: samples for name, (samples, _) in self._encoded.items()}

    @property
    def embeddings(self) -> dict[str, Arrays]:
        return {name: embeddings for name, (_, embeddings) in self._encoded.items()}

    def scores(self, scorer: FittedScorer) -> dict[str, Scores]:
        embeddings = self._nudged() if scorer.name == "odin" else self.embeddings
        return {name: scorer(each).scores for name, each in embeddings.items()}

    def accuracy(self, scorer: FittedScorer) -> float | None:
        """In percent, over the known images that have a label. One class is always right, so it has none."""
        (samples, embeddings), names = self._encoded[KNOWN], set(self.run.classes)
        given = scorer(embeddings).classes.tolist()
        right = [self.run.classes[c] == s.label for s, c in zip(samples, given, strict=True) if s.label in names]
        return 100 * sum(right) / len(right) if right and self.run.has_classes else None

    def _nudged(self) -> dict[str, Arrays]:
        """The embeddings of ODIN's inputs."""
        plain = self._encoder
        assert isinstance(plain, TorchEncoder)

        @torch.no_grad()
        def encode(pixels: Pixels) -> Arrays:
            x = plain.inputs(torch.from_numpy(pixels).to(plain.device))
            with full_precision(plain.device):
                nudged = odin_inputs(lambda x: self._head(plain.backbone(x).h.cpu()), x, plain.std)
                return plain.backbone(nudged).map(lambda each: each.cpu().numpy())

        key = f"{plain.cache_key}-odin-{self.run.identity[:16]}"
        nudging = FunctionEncoder(encode, plain.decoder, max(1, plain.batch_size // 2), key)
        encoder = SampleEncoder(nudging, current_world(), self._reporter)
        return {
            name: encoder.encode(samples, f"ODIN's pass over {name or 'the known set'}")
            for name, samples in self.samples.items()
        }
