"""The predict stage: a verdict for each image of some sources, as soon as it is ready."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.engine.running import join, report_device
from apexctl.hardware import DeviceChoice
from apexctl.locations import data_root
from apexctl.method.statistics.batches import Drift, drift, fewest_discoveries
from apexctl.progress import Reporter
from apexctl.runtime.detector import Detector, Judged, discoveries
from apexctl.runtime.items import Item

_TURN = 64  # the items that each of several processes takes in its turn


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
        self._processes, device = join(device)
        self.detector = Detector.load(folder, device=device)
        self.detector.check_rates(rate, discovery_rate)
        report_device(self.detector.model, device, self._processes, reporter)
        if failed := [check.finding for check in self.detector.checks if check.status == "failed"]:
            reporter.warn(f"This detector failed a check when it was trained. {' '.join(failed)}")
        options, on_main = ReadOptions(**table or {}), self._processes.on_main
        found = on_main(lambda: [find_source(source, options) for source in sources])
        self._entries = on_main(lambda: [entry for source in found for entry in source.read_pictures(reporter)])
        self.places = [(data_root() / source.address).resolve() for source in found]
        self.paths = [entry.path for entry in self._entries]
        self.counts: Counter[str] = Counter()
        self._scores: list[float] = []

    def __iter__(self) -> Iterator[Judged]:
        for judged in self._one_by_one() if self.discovery_rate is None else self._together(self.discovery_rate):
            self.counts[judged.verdict.verdict] += 1
            self._scores += [] if judged.verdict.score is None else [judged.verdict.score]
            yield judged

    def drift(self) -> Drift | None:
        return drift(np.array(self._scores, np.float32), self.detector.calibration)

    def _one_by_one(self) -> Iterator[Judged]:
        processes, entries = self._processes, self._entries
        turn = _TURN if processes.size > 1 else 1
        mine = (entry for index, entry in enumerate(entries) if index // turn % processes.size == processes.rank)
        judged = self.detector.judge((Item.of_file(entry.path, entry.name) for entry in mine), self.rate)
        with self._reporter.task("Judging images", len(entries)) as advance:
            for _ in range(0, len(entries), turn * processes.size):
                for batch in processes.collect(list(islice(judged, turn))):
                    advance(len(batch))
                    yield from batch

    def _together(self, rate: float) -> Iterator[Judged]:
        """A false-discovery rate decides no image before it has seen them all."""
        batch, calibration = list(self._one_by_one()), len(self.detector.calibration)
        verdicts = discoveries([judged.verdict for judged in batch], rate)
        fewest = fewest_discoveries(sum(verdict.error is None for verdict in verdicts), calibration, rate)
        if fewest > 1 and not any(verdict.verdict == "ood" for verdict in verdicts):
            self._reporter.warn(
                f"With {calibration:,} calibration images, this rate cannot flag fewer than {fewest:,} images of this "
                "batch, however strange. To find fewer, use --false-alarm-rate, or `apexctl calibrate` on more images."
            )
        return (judged._replace(verdict=verdict) for judged, verdict in zip(batch, verdicts, strict=True))
