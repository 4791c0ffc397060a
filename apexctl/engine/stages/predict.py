"""The predict stage: a verdict for each image of some sources, as soon as it is ready."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.detector import Detector, Verdict, discoveries
from apexctl.devices import DeviceChoice
from apexctl.engine.features import SharedExtractor
from apexctl.engine.processes import start_world
from apexctl.locations import data_root
from apexctl.method.statistics.batches import Drift, drift, fewest_discoveries
from apexctl.progress import Reporter


class Prediction(NamedTuple):
    """A verdict, with the file and the readouts that a page needs to illustrate it."""

    verdict: Verdict
    path: Path
    readouts: Tensor | None


class Predictions:
    """Iterate over it once for the verdicts; after that, it knows about the batch as a whole.

    Whatever can be refused is refused on creation, before the first verdict is asked for.
    """

    def __init__(
        self,
        sources: Sequence[str],
        folder: Path,
        rate: float,
        reporter: Reporter,
        *,
        discovery_rate: float | None = None,
        device: DeviceChoice = None,
        table: Mapping[str, str | None] | None = None,
    ) -> None:
        self.rate, self.discovery_rate, self._reporter = rate, discovery_rate, reporter
        self.detector = Detector.load(folder, device="cpu")  # the extractor takes it to this process's device
        self.detector.check_rates(rate, discovery_rate)
        options = ReadOptions(**table or {})
        world = start_world(device, reporter)
        found = world.on_main(lambda: [find_source(source, options) for source in sources])
        self._entries = world.on_main(lambda: [entry for source in found for entry in source.read_pictures(reporter)])
        self.places = [(data_root() / source.address).resolve() for source in found]
        self.paths = [entry.path for entry in self._entries]
        self.counts: Counter[str] = Counter()
        self._scores: list[float] = []

    def __iter__(self) -> Iterator[Prediction]:
        for prediction in self._one_by_one() if self.discovery_rate is None else self._together(self.discovery_rate):
            self.counts[prediction.verdict.verdict] += 1
            self._scores += [] if prediction.verdict.score is None else [prediction.verdict.score]
            yield prediction

    def drift(self) -> Drift | None:
        return drift(torch.tensor(self._scores), self.detector.calibration)

    def _one_by_one(self) -> Iterator[Prediction]:
        entries = iter(self._entries)
        for batch in SharedExtractor.of(self.detector.encoder).stream(self.paths, "Judging images", self._reporter):
            for verdict, image, entry in zip(self.detector.verdicts(batch, self.rate), batch, entries, strict=False):
                readouts = image.vector if isinstance(image.vector, Tensor) else None
                yield Prediction(replace(verdict, path=entry.name), entry.path, readouts)

    def _together(self, rate: float) -> Iterator[Prediction]:
        """A false-discovery rate decides no image before it has seen them all."""
        predictions, calibration = list(self._one_by_one()), len(self.detector.calibration)
        verdicts = discoveries([prediction.verdict for prediction in predictions], rate)
        fewest = fewest_discoveries(sum(verdict.error is None for verdict in verdicts), calibration, rate)
        if fewest > 1 and not any(verdict.verdict == "ood" for verdict in verdicts):
            self._reporter.warn(
                f"With {calibration:,} calibration images, this rate cannot flag fewer than {fewest:,} images of this "
                "batch, however strange. To find fewer, use --false-alarm-rate, or `apexctl calibrate` on more images."
            )
        return (each._replace(verdict=verdict) for each, verdict in zip(predictions, verdicts, strict=True))
