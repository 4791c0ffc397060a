"""The predict stage: a verdict for each image of some sources, as soon as it is ready."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from apexctl.data.sources.listing import Entry, ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.detector import Detector, Verdict
from apexctl.devices import DeviceChoice
from apexctl.engine.features import SharedExtractor
from apexctl.engine.processes import start_world
from apexctl.method.calibration import check_rate
from apexctl.progress import Reporter


class Prediction(NamedTuple):
    """A verdict, with the file and the readouts that a page needs to illustrate it."""

    verdict: Verdict
    path: Path
    readouts: Tensor | None


def predict(
    sources: Sequence[str],
    folder: Path,
    rate: float,
    reporter: Reporter,
    device: DeviceChoice = None,
    table: Mapping[str, str | None] | None = None,
) -> Iterator[Prediction]:
    """Whatever can be refused is refused by this call, before the first verdict is asked for."""
    world = start_world(device, reporter)
    detector = Detector.load(folder, device="cpu")  # the extractor takes it to this process's device
    check_rate(rate, len(detector.calibration))
    options = ReadOptions(**table or {})
    entries = world.on_main(
        lambda: [e for source in sources for e in find_source(source, options).read_pictures(reporter)]
    )
    return _stream(detector, entries, rate, reporter)


def _stream(detector: Detector, entries: list[Entry], rate: float, reporter: Reporter) -> Iterator[Prediction]:
    listed = iter(entries)
    for batch in SharedExtractor.of(detector.encoder).stream([e.path for e in entries], "Judging images", reporter):
        for verdict, image, entry in zip(detector.verdicts(batch, rate), batch, listed, strict=False):
            readouts = image.vector if isinstance(image.vector, Tensor) else None
            yield Prediction(replace(verdict, path=entry.name), entry.path, readouts)
