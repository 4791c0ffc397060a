"""A trained, calibrated run as a function from images to verdicts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import tee
from pathlib import Path
from typing import Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from apexctl.data.images.decode import ORIGINAL
from apexctl.data.images.in_memory import ImageInput, each_image, pixels_of
from apexctl.devices import DeviceChoice, choose_device
from apexctl.errors import ImageError, InputError
from apexctl.extraction import Encoded, Extractor, decoder_of
from apexctl.judge import Judge
from apexctl.locations import run_folder
from apexctl.method.heat import heat_grid, heat_map
from apexctl.method.statistics.batches import benjamini_hochberg
from apexctl.method.statistics.calibration import DEFAULT_RATE, check_rate, p_values
from apexctl.models.encoder import Encoder
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run


@dataclass(frozen=True)
class Verdict:
    """`class_` is the nearest known class, for an OOD image too, and `prototype` the nearest mode within it.

    An unreadable file has only `path` and `error`. `map`, if it was asked for, is the heat [H, W] at each pixel of the
    upright image, on the scale of `score`.
    """

    path: str | None
    verdict: Literal["id", "ood", "error"]
    class_: str | None = None
    p_value: float | None = None
    score: float | None = None
    error: str | None = None
    prototype: int | None = None
    map: NDArray[np.float32] | None = field(default=None, repr=False, compare=False)


class Detector:
    """Load one with `Detector.load`, then call it on images."""

    def __init__(self, classes: list[str], encoder: Encoder, judge: Judge, calibration: Tensor) -> None:
        self.classes = classes
        self.encoder, self.judge, self.calibration = encoder, judge, calibration

    @property
    def device(self) -> torch.device:
        return self.encoder.device

    @classmethod
    def load(cls, run: str | Path | None = None, *, device: DeviceChoice = None) -> Self:
        """Open a run folder. The device is chosen as the commands choose it."""
        opened = Run.trained(run_folder(run))
        if not opened.done("calibrate"):
            raise InputError(
                f"The run in {opened.folder} is not calibrated. Run `apexctl calibrate FOLDER` first, "
                "on known images that it did not train on."
            )
        encoder, head = opened.read_model()
        encoder.to(choose_device(device))
        return cls(opened.classes, encoder, Judge.load(opened, head), opened.tensors(CALIBRATION)["scores"])

    def __call__(
        self,
        images: ImageInput | Iterable[ImageInput],
        *,
        false_alarm_rate: float = DEFAULT_RATE,
        false_discovery_rate: float | None = None,
        maps: bool = False,
    ) -> list[Verdict]:
        """A verdict for each image, in order.

        An image is a file's path, bytes or binary file object; a PIL image; a NumPy array [H, W, C] in RGB; or a
        tensor [C, H, W]. Floats lie in [0, 1]. An array or tensor of four dimensions is several images.

        With `false_discovery_rate`, that share of the flagged images at most are known ones, on average, and
        `false_alarm_rate` is not used. With `maps`, a run of the defects recipe gives each verdict a `map`.
        """
        self.check_rates(false_alarm_rate, false_discovery_rate)
        extractor = Extractor(self.encoder.encode, decoder_of(self.encoder), self.encoder.batch_size)
        if maps:
            verdicts = list(self._mapped(extractor, each_image(images), false_alarm_rate))
        else:
            batches = extractor.batches(each_image(images))
            verdicts = [verdict for batch in batches for verdict in self.verdicts(batch, false_alarm_rate)]
        return verdicts if false_discovery_rate is None else discoveries(verdicts, false_discovery_rate)

    def _mapped(self, extractor: Extractor, images: Iterator[ImageInput], rate: float) -> Iterator[Verdict]:
        self.check_maps()
        images, originals = tee(images)
        for batch in extractor.batches(images):
            for verdict, encoded, image in zip(self.verdicts(batch, rate), batch, originals, strict=False):
                if isinstance(encoded.vector, Tensor):
                    height, width, _ = pixels_of(image, ORIGINAL).shape
                    yield replace(verdict, map=heat_map(heat_grid(encoded.vector), height, width).numpy())
                else:
                    yield verdict

    def check_maps(self) -> None:
        if not self.judge.recipe.patch_layers:
            raise InputError("This run judges whole images, so it has no maps. Train one with --recipe defects.")

    def check_rates(self, false_alarm_rate: float, false_discovery_rate: float | None) -> None:
        if false_discovery_rate is None:
            check_rate(false_alarm_rate, len(self.calibration))
        else:
            check_rate(false_discovery_rate, len(self.calibration), "false-discovery")

    def verdicts(self, images: Sequence[Encoded], rate: float) -> list[Verdict]:
        """Verdicts for images that the encoder has already seen."""
        rows: Iterator[tuple[int, float, float, int]] = iter(())
        if good := [image.vector for image in images if isinstance(image.vector, Tensor)]:
            classes, scores, prototypes = self.judge(torch.stack(good))
            columns = (classes, p_values(scores, self.calibration), scores, prototypes)
            rows = zip(*(column.tolist() for column in columns), strict=True)
        verdicts = []
        for image in images:
            if isinstance(image.vector, ImageError):
                verdicts.append(Verdict(image.path, "error", error=str(image.vector)))
            else:
                label, p, score, prototype = next(rows)
                verdict = Verdict(image.path, _decide(p, rate), self.classes[label], p, score, prototype=prototype)
                verdicts.append(verdict)
        return verdicts


def _decide(p_value: float, limit: float) -> Literal["id", "ood"]:
    return "ood" if p_value <= limit else "id"


def discoveries(verdicts: Sequence[Verdict], rate: float) -> list[Verdict]:
    """The same verdicts, decided together at a false-discovery rate."""
    p = torch.tensor([v.p_value for v in verdicts if v.p_value is not None], dtype=torch.float64)
    limit = benjamini_hochberg(p, rate)
    return [v if v.p_value is None else replace(v, verdict=_decide(v.p_value, limit)) for v in verdicts]
