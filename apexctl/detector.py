"""A trained, calibrated run as a function from images to verdicts."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from apexctl.data.images.decode import Pixels, decode, read_file, to_pixels
from apexctl.data.parallel import in_parallel
from apexctl.errors import ImageError, InputError
from apexctl.judge import Judge
from apexctl.locations import run_folder
from apexctl.method.calibration import DEFAULT_RATE, check_rate, p_values
from apexctl.models.encoder import Encoder
from apexctl.run import CALIBRATION, Run

ImageInput = str | os.PathLike[str] | Image.Image | Tensor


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

    @classmethod
    def load(cls, run: str | Path | None = None, *, device: str | torch.device | None = None) -> Self:
        """Open a run folder. The default device is a GPU if there is one."""
        opened = Run.trained(run_folder(run))
        if not opened.done("calibrate"):
            raise InputError(
                f"The run in {opened.folder} is not calibrated. Run `apexctl calibrate FOLDER` first, "
                "on known images that it did not train on."
            )
        encoder, head = opened.read_model()
        encoder.to(device or torch.accelerator.current_accelerator(check_available=True) or "cpu")
        return cls(opened.classes, encoder, Judge.load(opened, head), opened.tensors(CALIBRATION)["scores"])

    def __call__(
        self, images: ImageInput | Iterable[ImageInput], *, false_alarm_rate: float = DEFAULT_RATE
    ) -> list[Verdict]:
        """A verdict for each image, in order.

        An image is a file's path, a PIL image, or an RGB or grey tensor [C, H, W] that is uint8, or float in
        [0, 1]. A tensor [N, C, H, W] is N images.
        """
        check_rate(false_alarm_rate, len(self.calibration))
        single = isinstance(images, str | os.PathLike | Image.Image) or (
            isinstance(images, Tensor) and images.dim() != 4
        )
        loaded = in_parallel(self._load, [images] if single else images)  # type: ignore[arg-type]
        return list(self._stream(loaded, false_alarm_rate))

    def _load(self, image: ImageInput) -> tuple[str | None, Pixels | ImageError]:
        size = self.encoder.decode_size
        if isinstance(image, Tensor | Image.Image):
            return None, to_pixels(_picture(image) if isinstance(image, Tensor) else image, size)
        try:
            return os.fspath(image), decode(read_file(Path(image))[0], size)
        except ImageError as error:
            return os.fspath(image), error

    def _stream(self, loaded: Iterator[tuple[str | None, Pixels | ImageError]], rate: float) -> Iterator[Verdict]:
        while batch := list(islice(loaded, self.encoder.batch_size)):
            good = [pixels for _, pixels in batch if not isinstance(pixels, ImageError)]
            readouts = iter(self.encoder.encode(torch.from_numpy(np.stack(good))) if good else ())
            yield from self.verdicts(
                [(path, p if isinstance(p, ImageError) else next(readouts)) for path, p in batch], rate
            )

    def verdicts(self, images: Sequence[tuple[str | None, Tensor | ImageError]], rate: float) -> list[Verdict]:
        """Verdicts for named images that the encoder has already seen."""
        rows: Iterator[tuple[int, float, float]] = iter(())
        if good := [readouts for _, readouts in images if isinstance(readouts, Tensor)]:
            classes, scores = self.judge(torch.stack(good))
            rows = zip(classes.tolist(), p_values(scores, self.calibration).tolist(), scores.tolist(), strict=True)
        verdicts = []
        for path, readouts in images:
            if isinstance(readouts, ImageError):
                verdicts.append(Verdict(path, "error", error=str(readouts)))
            else:
                label, p_value, score = next(rows)
                verdicts.append(Verdict(path, "ood" if p_value <= rate else "id", self.classes[label], p_value, score))
        return verdicts


def _picture(tensor: Tensor) -> Image.Image:
    if tensor.dim() != 3 or tensor.shape[0] not in (1, 3):
        raise InputError(f"An image tensor has shape {list(tensor.shape)}; it must be [3, H, W] or [1, H, W].")
    tensor = tensor.detach().cpu()
    if tensor.dtype != torch.uint8:
        if not ((tensor >= -0.01) & (tensor <= 1.01)).all():
            raise InputError(
                "An image tensor must be uint8, or float in [0, 1]. Do not normalise it; the detector does."
            )
        tensor = (255 * tensor.float().clamp(0, 1)).round().byte()
    return Image.fromarray(tensor.expand(3, -1, -1).permute(1, 2, 0).numpy())
