"""A run's maps, measured against the masks that mark the true defects."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from apexctl.data.images.decode import ORIGINAL, Pixels
from apexctl.data.images.in_memory import pixels_of
from apexctl.engine.encoded_sets import KNOWN, EncodedSets
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.method.heat import heat_grid, heat_map, heat_values
from apexctl.method.statistics.pixel_metrics import PixelMetrics, pixel_metrics
from apexctl.progress import Reporter


def against_masks(encoded: EncodedSets, masks: Mapping[Path, Path], reporter: Reporter) -> PixelMetrics:
    """Over all the known images, and the faulty ones that have a mask, each at its own size."""
    images, unmarked = [], []
    for name, samples in encoded.samples.items():
        for sample, readouts in zip(samples, encoded.readouts[name], strict=True):
            if name == KNOWN or sample.path in masks:
                images.append((sample.path, readouts))
            else:
                unmarked.append(sample.name)
    if unmarked:
        reporter.warn(f"The pixel figures leave out {counted(len(unmarked), 'image')} with no mask: {some(unmarked)}")

    def pairs() -> Iterator[tuple[NDArray[np.float32], NDArray[np.bool_]]]:
        with reporter.task("Comparing maps with masks", len(images)) as advance:
            for path, readouts in images:
                mask = read_mask(masks.get(path), path)
                yield heat_map(heat_grid(readouts), *mask.shape).log().numpy(), mask
                advance()

    heat = heat_values(torch.stack([readouts for _, readouts in images]))
    return pixel_metrics(pairs(), (float(heat[heat > 0].min().log()), float(heat.max().log())))


def read_mask(mask: Path | None, image: Path) -> NDArray[np.bool_]:
    """The pixels that are over half as bright as the brightest, which reads masks of 0 and 1 too."""
    height, width, _ = _pixels(image).shape
    marks = np.zeros((height, width)) if mask is None else _pixels(mask).max(axis=2)
    if marks.shape != (height, width):
        raise InputError(
            f"The mask {mask} is {marks.shape[1]} by {marks.shape[0]} pixels, and its image {image} is {width} by "
            f"{height} when upright. Save the mask at its image's size."
        )
    return marks > marks.max() / 2


def _pixels(path: Path) -> Pixels:
    try:
        return pixels_of(path, ORIGINAL)
    except ImageError as error:
        raise InputError(f"{path} is needed for the pixel figures: {error}. Replace it, or remove it.") from error
