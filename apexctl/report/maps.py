"""Heat laid over pictures, on one scale for all of a run's images."""

import hashlib
import os
import re
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from apexctl.data.images.decode import ORIGINAL, Pixels
from apexctl.data.images.in_memory import pixels_of
from apexctl.engine.stages.predict import Predictions
from apexctl.errors import ImageError, InputError
from apexctl.method.statistics.calibration import Scores
from apexctl.progress import Reporter
from apexctl.runtime.detector import Judged
from apexctl.runtime.maps import blurred, stretched
from apexctl.storage import staged

# By level from 0 to 1: red, green, blue and opacity.
_LEVELS = (0.0, 0.35, 1.0)
_COLOURS = np.array([(255, 230, 0, 0), (255, 170, 0, 120), (235, 0, 30, 185)])
_PALETTE = np.stack([np.interp(np.linspace(0, 1, 256), _LEVELS, channel) for channel in _COLOURS.T], 1).astype(np.uint8)
_FULL = 1.5  # times the usual good image's score
_NAME_BYTES = 120


def levels(heat: Scores, calibration: Scores, blur: float) -> Scores:
    """An image's heat [H, W] as levels: 0 at the hottest patches of a usual good image, and 1 far above most."""
    quiet = np.quantile(calibration, 0.5, method="lower")
    full = max(_FULL * quiet, np.quantile(calibration, 0.95))
    return blurred(((heat - quiet) / (full - quiet)).clip(0), blur)


def overlay(pixels: Pixels, grid: Scores) -> Image.Image:
    """The picture with the colours of a grid of `levels` over it."""
    index = (255 * stretched(grid, pixels.shape).clip(0, 1)).astype(np.uint8)
    picture, colours = Image.fromarray(pixels), Image.fromarray(_PALETTE[index])
    picture.paste(colours, mask=colours)
    return picture


def map_name(name: str, path: Path, frame: int | None = None) -> str:
    """The image's folder and stem, to find it by; and a hash of its whole path, so that no two maps share a name."""
    given = PurePosixPath(name.replace("\\", "/"))
    readable = re.sub(r"[^\w-]+", "_", f"{given.parent.name}_{given.stem}").strip("_-")
    start = readable.encode()[-_NAME_BYTES:].decode(errors="ignore") or "image"
    of_frame = "" if frame is None else f"-{frame:06d}"
    return f"{start}-{hashlib.sha256(os.fsencode(path.absolute())).hexdigest()[:12]}{of_frame}.png"


class MapFolder:
    """Gets a PNG for each image as the verdicts stream past."""

    def __init__(self, folder: Path, predictions: Predictions, reporter: Reporter) -> None:
        predictions.detector.check_maps()
        _refuse_mixing(folder, predictions)
        self.folder, self._detector, self._reporter = folder, predictions.detector, reporter

    def add(self, judged: Judged) -> None:
        verdict, item, embeddings = judged
        if embeddings is None:
            return
        grid = levels(embeddings.grid(), self._detector.calibration, self._detector.run.settings.map_blur)
        try:
            picture = overlay(pixels_of(item.load(), ORIGINAL), grid)
        except ImageError as error:
            self._reporter.warn(f"{verdict.path} has no map: {error}")
            return
        name = verdict.path or ""
        with staged(self.folder / map_name(name, item.path or Path("/", name), item.frame)) as draft:
            picture.save(draft, "PNG", compress_level=3)


def _refuse_mixing(folder: Path, predictions: Predictions) -> None:
    """Maps among the images would be judged themselves the next time."""
    beside = {parent.resolve() for parent in {image.parent for image in predictions.paths}}
    if folder.resolve() in beside or any(folder.resolve().is_relative_to(source) for source in predictions.places):
        raise InputError(f"{folder} lies among the images that are to be judged. Give --maps a folder outside them.")
