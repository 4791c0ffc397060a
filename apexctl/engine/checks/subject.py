"""The detector under test, as the checks see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.data.vector_cache import VectorCache
from apexctl.engine.cached_encode import remember
from apexctl.engine.set_aside import set_aside_images
from apexctl.errors import ImageError
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, images_needed, p_values
from apexctl.run.calibration import CalibrationImages, read_calibration, read_calibration_images
from apexctl.run.checks import Outcome
from apexctl.run.record import Run
from apexctl.runtime.encode import encode_items
from apexctl.runtime.items import Item
from apexctl.runtime.model import Model

NO_THRESHOLD = Outcome(
    "not possible",
    f"The run has no threshold for a rate of {DEFAULT_RATE:.0%}.",
    f"Run `apexctl calibrate` on at least {images_needed(DEFAULT_RATE)} fresh known images.",
)
_MOST_IMAGES = 300


@dataclass(frozen=True)
class Subject:
    run: Run
    model: Model
    splits: Splits

    @cached_property
    def calibration(self) -> Scores:
        """The calibration scores, rising. Empty if the run has none."""
        return read_calibration(self.run).scores if self.run.done("calibrate") else np.empty(0)

    @cached_property
    def calibration_images(self) -> CalibrationImages | None:
        """In the order of the scores, if the run kept them."""
        return read_calibration_images(self.run) if self.run.done("calibrate") else None

    @property
    def has_threshold(self) -> bool:
        return len(self.calibration) >= images_needed(DEFAULT_RATE)

    @property
    def had_bad_images(self) -> bool:
        """Whether some were set aside from the folder that the calibration images came from."""
        images, own = self.calibration_images, {sample.digest for sample in self.splits.train + self.splits.calibration}
        return bool(images and own.issuperset(images.digests) and set_aside_images(self.run, self.splits))

    def flagged(self, items: Sequence[Item]) -> dict[str, bool]:
        """Whether `predict` would flag each item that can be read, by its name."""
        encoder, found = self.model.encoder, {}
        with VectorCache(encoder.cache_key or self.run.identity) as cache:
            for name, image in encode_items(encoder, items, lambda item, image: (item.name, image), cache=cache):
                if not isinstance(image.embeddings, ImageError):
                    p = p_values(self.model.scorer(image.embeddings).scores, self.calibration)
                    found[str(name)] = p.item() <= DEFAULT_RATE
                remember([image], cache)
        return found

    def flagged_until(self, samples: Sequence[Sample], first: int, is_good: Callable[[float], bool]) -> dict[str, bool]:
        """`flagged` for the `first` samples, and for twice as many each time that the share flagged is not good.

        So a sound detector costs few images, and only doubt buys more.
        """
        found: dict[str, bool] = {}
        start, end, last = 0, first, min(len(samples), _MOST_IMAGES)
        while start < last and not (found and is_good(sum(found.values()) / len(found))):
            found |= self.flagged(
                [Item.of_file(sample.path, sample.name) for sample in samples[start : min(end, last)]]
            )
            start, end = end, 2 * end
        return found
