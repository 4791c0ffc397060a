"""A trained, calibrated run as a function from images to verdicts."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from apexctl.data.images.in_memory import ImageInput, each_image
from apexctl.embeddings import Arrays
from apexctl.errors import ImageError, InputError
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.statistics.batches import benjamini_hochberg
from apexctl.method.statistics.calibration import DEFAULT_RATE, check_rate, p_values, threshold
from apexctl.run.calibration import read_calibration
from apexctl.run.checks import read_checks
from apexctl.run.record import Run
from apexctl.runtime.encode import Encoded, encode_items
from apexctl.runtime.frames import items_of
from apexctl.runtime.items import Item
from apexctl.runtime.maps import Box, heat_map, hot_boxes, shape_of
from apexctl.runtime.model import load_model

_REPLACING_SECONDS = 0.3  # a new detector takes its place by renaming files, which is over in less


@dataclass(frozen=True)
class Verdict:
    """`class_` is the nearest known class, for an OOD image too, and `prototype` the nearest one within it.

    An unreadable file has only `path` and `error`. `map`, if it was asked for, is the heat [H, W] at each pixel of the
    upright image, on the scale of `score`. `frame` and `time` are the item's. A run with maps gives `boxes`
    around the hot regions of a flagged image, hottest first.
    """

    path: str | None
    verdict: Literal["id", "ood", "error"]
    class_: str | None = None
    p_value: float | None = None
    score: float | None = None
    error: str | None = None
    prototype: int | None = None
    map: NDArray[np.float32] | None = field(default=None, repr=False, compare=False)
    frame: int | None = None
    time: float | None = None
    boxes: tuple[Box, ...] | None = None


class Judged(NamedTuple):
    """A verdict, with the item and the embeddings that a page needs to illustrate it."""

    verdict: Verdict
    item: Item
    embeddings: Arrays | None


class Detector:
    """Gives images their verdicts. One detector may serve several threads, and the children of a fork.

    detector = Detector.load("apex-run")
    flagged = [each.path for each in detector(["a.jpg", "b.jpg"]) if each.verdict == "ood"]
    """

    def __init__(self, run: Run, device: DeviceChoice = None) -> None:
        calibration = read_calibration(run)
        self.run, self.classes, self.checks = run, run.classes, read_checks(run)
        self.calibration, self.identity = calibration.scores, calibration.identity
        self.model = load_model(run, device)

    @classmethod
    def load(cls, run: str | Path | None = None, *, device: DeviceChoice = None) -> Self:
        """The detector in a run folder, wholly in memory. The device is chosen as the commands choose it.

        detector = Detector.load("apex-run", device="cpu")
        """
        folder = run_folder(run)
        try:
            return cls(Run.trained(folder), device)
        except (InputError, FileNotFoundError):
            if not folder.is_dir():
                raise
        time.sleep(_REPLACING_SECONDS)  # the files may have been of two runs, the old and the new
        return cls(Run.trained(folder), device)

    def __call__(
        self,
        images: "ImageInput | Iterable[ImageInput]",
        *,
        false_alarm_rate: float = DEFAULT_RATE,
        false_discovery_rate: float | None = None,
        maps: bool = False,
    ) -> list[Verdict]:
        """A verdict for each image, in order.

        An image is a file's path, bytes or binary file object; a PIL image; a NumPy array [H, W, C] in RGB; or a
        tensor [C, H, W]. Floats lie in [0, 1]. An array or tensor of four dimensions is several images.
        Every frame of a stack or a video is judged, and the file gets the worst one's verdict; `stream` gives each.

        With `false_discovery_rate`, the images of this call are decided together, and `false_alarm_rate` is not used.
        With `maps`, a run of the defects recipe gives each verdict a `map`.

            (verdict,) = detector("new.jpg", false_alarm_rate=0.01)
        """
        self.check_rates(false_alarm_rate, false_discovery_rate)
        owners: deque[int] = deque()

        def items() -> Iterator[Item]:
            for number, image in enumerate(each_image(images)):
                for item in items_of(image, self.model.encoder.decoder.version):
                    owners.append(number)
                    yield item

        judged = self.judge(items(), false_discovery_rate or false_alarm_rate, maps=maps)
        verdicts: Iterable[Verdict] = (each.verdict for each in judged)
        if false_discovery_rate is not None:
            verdicts = discoveries(list(verdicts), false_discovery_rate)
        return [max(frames, key=_badness) for _, frames in groupby(verdicts, lambda _: owners.popleft())]

    def stream(
        self, items: "Iterable[Item | ImageInput]", *, false_alarm_rate: float = DEFAULT_RATE, maps: bool = False
    ) -> Iterator[Verdict]:
        """Yields a verdict for each item, image or frame, in order, as soon as it is ready. `items` may have no end.

        They are drawn on another thread, at most two a core ahead of the verdicts.

            for verdict in detector.stream(camera.frames()):
                print(verdict.verdict)
        """
        self.check_rates(false_alarm_rate, None)
        version = self.model.encoder.decoder.version
        frames = (item for image in each_image(items) for item in items_of(image, version))  # type: ignore[arg-type]
        judged = self.judge(frames, false_alarm_rate, maps=maps, live=True)
        return (each.verdict for each in judged)

    def judge(self, items: Iterable[Item], rate: float, *, maps: bool = False, live: bool = False) -> Iterator[Judged]:
        """The one path from item to verdict. The caller has checked the rate."""
        if maps:
            self.check_maps()
        return encode_items(self.model.encoder, items, partial(self._judged, rate, maps), live=live)

    def _judged(self, rate: float, maps: bool, item: Item, encoded: Encoded) -> Judged:
        embeddings, place = encoded.embeddings, Verdict(item.name, "error", frame=item.frame, time=item.time)
        if isinstance(embeddings, ImageError):
            return Judged(replace(place, error=str(embeddings)), item, None)
        classes, scores, prototypes = self.model.scorer(embeddings)
        p = p_values(scores, self.calibration).item()
        verdict = replace(place, verdict=decide(p, rate), class_=self.classes[classes.item()], p_value=p)
        verdict = replace(verdict, score=scores.item(), prototype=prototypes.item())
        try:
            located = self._located(verdict, item, embeddings, rate, maps) if self.run.has_maps else verdict
        except ImageError as error:  # the file has gone since it was encoded
            return Judged(replace(place, error=str(error)), item, None)
        return Judged(located, item, embeddings)

    def _located(self, verdict: Verdict, item: Item, embeddings: Arrays, rate: float, maps: bool) -> Verdict:
        """The verdict with its boxes, and its map if that is wanted."""
        if verdict.verdict == "id" and not maps:
            return replace(verdict, boxes=())
        grid, shape = embeddings.grid(), shape_of(item.load())
        boxes = hot_boxes(grid, threshold(self.calibration, rate), *shape) if verdict.verdict == "ood" else ()
        return replace(verdict, boxes=boxes, map=heat_map(grid, shape, self.run.settings.map_blur) if maps else None)

    def check_maps(self) -> None:
        if not self.run.has_maps:
            raise InputError("This run judges whole images, so it has no maps. Train one with --recipe defects.")

    def check_rates(self, false_alarm_rate: float, false_discovery_rate: float | None) -> None:
        if false_discovery_rate is None:
            check_rate(false_alarm_rate, len(self.calibration))
        else:
            check_rate(false_discovery_rate, len(self.calibration), "false-discovery")


def _badness(verdict: Verdict) -> tuple[int, float]:
    return ("id", "error", "ood").index(verdict.verdict), verdict.score or 0


def decide(p_value: float, limit: float) -> Literal["id", "ood"]:
    return "ood" if p_value <= limit else "id"


def discoveries(verdicts: Sequence[Verdict], rate: float) -> list[Verdict]:
    """The same verdicts, decided together at a false-discovery rate."""
    limit = benjamini_hochberg(np.array([v.p_value for v in verdicts if v.p_value is not None]), rate)
    decided = (v if v.p_value is None else replace(v, verdict=decide(v.p_value, limit)) for v in verdicts)
    return [replace(v, boxes=()) if v.boxes and v.verdict == "id" else v for v in decided]
