"""A trained, calibrated run as a function from images to verdicts."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import torch
from torch import Tensor

from apexctl.data.images.in_memory import ImageInput, each_image
from apexctl.devices import DeviceChoice, choose_device
from apexctl.errors import ImageError, InputError
from apexctl.extraction import Encoded, Extractor, decoder_of
from apexctl.judge import Judge
from apexctl.locations import run_folder
from apexctl.method.calibration import DEFAULT_RATE, check_rate, p_values
from apexctl.models.encoder import Encoder
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run


@dataclass(frozen=True)
class Verdict:
    """`class_` is the nearest known class, for an OOD image too. An unreadable file has only `path` and `error`."""

    path: str | None
    verdict: Literal["id", "ood", "error"]
    class_: str | None = None
    p_value: float | None = None
    score: float | None = None
    error: str | None = None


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
        self, images: ImageInput | Iterable[ImageInput], *, false_alarm_rate: float = DEFAULT_RATE
    ) -> list[Verdict]:
        """A verdict for each image, in order.

        An image is a file's path, bytes or binary file object; a PIL image; a NumPy array [H, W, C] in RGB; or a
        tensor [C, H, W]. Floats lie in [0, 1]. An array or tensor of four dimensions is several images.
        """
        check_rate(false_alarm_rate, len(self.calibration))
        extractor = Extractor(self.encoder.encode, decoder_of(self.encoder), self.encoder.batch_size)
        batches = extractor.batches(each_image(images))
        return [verdict for batch in batches for verdict in self.verdicts(batch, false_alarm_rate)]

    def verdicts(self, images: Sequence[Encoded], rate: float) -> list[Verdict]:
        """Verdicts for images that the encoder has already seen."""
        rows: Iterator[tuple[int, float, float]] = iter(())
        if good := [image.vector for image in images if isinstance(image.vector, Tensor)]:
            classes, scores = self.judge(torch.stack(good))
            rows = zip(classes.tolist(), p_values(scores, self.calibration).tolist(), scores.tolist(), strict=True)
        verdicts = []
        for image in images:
            if isinstance(image.vector, ImageError):
                verdicts.append(Verdict(image.path, "error", error=str(image.vector)))
            else:
                label, p, score = next(rows)
                verdicts.append(Verdict(image.path, "ood" if p <= rate else "id", self.classes[label], p, score))
        return verdicts
