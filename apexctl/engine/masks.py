"""A run's maps, measured against the masks that mark the true defects."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from apexctl.data.images.decode import MAX_PIXELS, ORIGINAL, Pixels, load, read_file
from apexctl.engine.evaluation import KNOWN, EncodedSets
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.method.statistics.pixel_metrics import PixelMetrics, pixel_metrics
from apexctl.progress import Reporter
from apexctl.runtime.maps import heat_map


def against_masks(encoded: EncodedSets, masks: Mapping[Path, Path], reporter: Reporter) -> PixelMetrics:
    """Over all the known images, and the faulty ones that have a mask, each at its own size."""
    images, unmarked = [], []
    for name, samples in encoded.samples.items():
        for row, sample in enumerate(samples):
            if name == KNOWN or sample.path in masks:
                images.append((sample.path, encoded.embeddings[name].grid(row)))
            else:
                unmarked.append(sample.name)
    if unmarked:
        reporter.warn(f"The pixel figures leave out {counted(len(unmarked), 'image')} with no mask: {some(unmarked)}")

    def pairs() -> Iterator[tuple[NDArray[np.float32], NDArray[np.bool_]]]:
        with reporter.task("Comparing maps with masks", len(images)) as advance:
            mostly_marked = 0
            for path, grid in images:
                mask = read_mask(masks.get(path), path)
                mostly_marked += mask.mean() > 0.5
                yield np.log(heat_map(grid, *mask.shape)), mask
                advance()
        if 2 * mostly_marked > sum(path in masks for path, _ in images):
            reporter.warn("Most masks mark over half of their image. If faults are black on white, invert them.")

    lowest, highest = np.log([min(grid.min() for _, grid in images), max(grid.max() for _, grid in images)]).tolist()
    return pixel_metrics(pairs(), (lowest, highest))


def read_mask(mask: Path | None, image: Path) -> NDArray[np.bool_]:
    """The pixels that are over half as bright as the brightest, which reads masks of 0 and 1 too."""
    shape = ORIGINAL.pixels(_picture(image)).shape[:2]
    marks = np.zeros(shape) if mask is None else _brightness(_picture(mask))
    if marks.shape != shape:
        raise InputError(
            f"The mask {mask} is {marks.shape[1]} by {marks.shape[0]} pixels, and its image {image} is {shape[1]} by "
            f"{shape[0]} when upright. Save the mask at its image's size."
        )
    return marks > marks.max() / 2


def _brightness(mask: Image.Image) -> Pixels:
    """On a clear ground, whatever is painted marks a fault."""
    if mask.has_transparency_data and (alpha := mask.convert("RGBA").getchannel("A")).getextrema()[0] == 0:
        alpha.info = {"exif": mask.getexif().tobytes()}
        mask = alpha
    return ORIGINAL.pixels(mask).max(axis=2)


def _picture(path: Path) -> Image.Image:
    try:
        return load(read_file(path)[0], MAX_PIXELS)[0]
    except ImageError as error:
        raise InputError(f"{path} is needed for the pixel figures: {error}. Replace it, or remove it.") from error
