"""A run's maps, measured against the masks that mark the true defects."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from apexctl.data.sources.faults.masks import read_mask
from apexctl.engine.evaluation import KNOWN, EncodedSets
from apexctl.errors import counted, some
from apexctl.method.statistics.pixel_metrics import PixelMetrics, pixel_metrics
from apexctl.progress import Reporter
from apexctl.runtime.maps import heat_map


def against_masks(encoded: EncodedSets, reporter: Reporter) -> PixelMetrics:
    """Over all the known images, and the faulty ones that have a mask, each at its own size."""
    images, unmarked = [], []
    for name, samples in encoded.samples.items():
        for row, sample in enumerate(samples):
            if name == KNOWN or sample.mask:
                images.append((sample, encoded.embeddings[name].grid(row)))
            else:
                unmarked.append(sample.name)
    if unmarked:
        reporter.warn(f"The pixel figures leave out {counted(len(unmarked), 'image')} with no mask: {some(unmarked)}")

    def pairs() -> Iterator[tuple[NDArray[np.float32], NDArray[np.bool_]]]:
        with reporter.task("Comparing maps with masks", len(images)) as advance:
            mostly_marked = 0
            for sample, grid in images:
                mask = read_mask(sample.mask, sample.path)
                mostly_marked += mask.mean() > 0.5
                yield np.log(heat_map(grid, mask.shape, encoded.run.recipe.map_blur)), mask
                advance()
        if 2 * mostly_marked > sum(bool(sample.mask) for sample, _ in images):
            reporter.warn("Most masks mark over half of their image. If faults are black on white, invert them.")

    lowest, highest = np.log([min(grid.min() for _, grid in images), max(grid.max() for _, grid in images)]).tolist()
    return pixel_metrics(pairs(), (lowest, highest))
