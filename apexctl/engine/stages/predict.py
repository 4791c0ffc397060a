"""The predict stage: a verdict for each image of some sources, as soon as it is ready."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from apexctl.data.sources.listing import Entry
from apexctl.data.sources.lookup import find_source
from apexctl.detector import Detector, Verdict
from apexctl.engine.features import SharedExtractor
from apexctl.engine.processes import current_world
from apexctl.method.calibration import check_rate
from apexctl.progress import Reporter


class Prediction(NamedTuple):
    """A verdict, with the file and the readouts that a page needs to illustrate it."""

    verdict: Verdict
    path: Path
    readouts: Tensor | None


def predict(sources: Sequence[str], folder: Path, rate: float, reporter: Reporter) -> Iterator[Prediction]:
    """Whatever can be refused is refused by this call, before the first verdict is asked for."""
    world = current_world()
    detector = Detector.load(folder, device=world.device)
    check_rate(rate, len(detector.calibration))
    entries = world.on_main(lambda: [entry for source in sources for entry in find_source(source).read(reporter)])
    return _stream(detector, entries, rate, reporter)


def _stream(detector: Detector, entries: list[Entry], rate: float, reporter: Reporter) -> Iterator[Prediction]:
    listed = iter(entries)
    for batch in SharedExtractor.of(detector.encoder).stream([e.path for e in entries], "Judging images", reporter):
        for verdict, image, entry in zip(detector.verdicts(batch, rate), batch, listed, strict=False):
            readouts = image.vector if isinstance(image.vector, Tensor) else None
            yield Prediction(replace(verdict, path=entry.name), entry.path, readouts)
