"""The predict stage: a verdict for each image of some sources, as soon as it is ready."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from apexctl.data.sources.listing import Entry
from apexctl.data.sources.lookup import find_source
from apexctl.detector import Detector, Verdict
from apexctl.engine.features import Extractor
from apexctl.engine.processes import current_world
from apexctl.errors import ImageError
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
    done = 0
    for outcomes in Extractor.of(detector.encoder).stream([e.path for e in entries], "Judging images", reporter):
        batch, done = entries[done : done + len(outcomes)], done + len(outcomes)
        seen = [outcome if isinstance(outcome, ImageError) else outcome[1] for outcome in outcomes]
        verdicts = detector.verdicts([(entry.name, each) for entry, each in zip(batch, seen, strict=True)], rate)
        for verdict, entry, each in zip(verdicts, batch, seen, strict=True):
            yield Prediction(verdict, entry.path, None if isinstance(each, ImageError) else each)
