"""The pictures that a page shows, made small enough to lie within it."""

import io
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from apexctl.data.images.decode import ORIGINAL, Decoder, Framing, Pixels, load, read_file
from apexctl.data.images.in_memory import ImageInput, pixels_of
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.errors import ImageError
from apexctl.method.statistics.calibration import Scores
from apexctl.progress import Reporter
from apexctl.report.maps import overlay
from apexctl.report.page import data_uri
from apexctl.runtime.items import Item


@dataclass(frozen=True)
class Picture:
    """An image with a bold caption and a plain one. With `heat`, a grid of levels, it shows its map.

    With `item`, that gives the image, and `sample` only tells it from the others.
    """

    sample: Sample
    caption: str = ""
    detail: str = ""
    heat: Scores | None = None
    item: Item | None = None

    @property
    def key(self) -> tuple[Sample, bool]:
        """Equal for pictures that look the same."""
        return self.sample, self.heat is None


def _within(image: ImageInput, size: int) -> Pixels:
    pixels = ORIGINAL.pixels(load(image, size)[0]) if isinstance(image, bytes) else pixels_of(image, ORIGINAL)
    picture = Image.fromarray(pixels)
    picture.thumbnail((size, size))
    return np.asarray(picture)


def thumbnails(
    pictures: Iterable[Picture], size: int, frame: Framing, reporter: Reporter
) -> dict[Hashable, str | None]:
    """A data URI by each picture's key, in the given `frame`; None if its file is gone, or holds another image.

    In the original frame a picture keeps its shape, and is shrunk only if it is longer than `size`.
    """

    def make(picture: Picture) -> str | None:
        try:
            content, digest = (picture.item.load(), "") if picture.item else read_file(picture.sample.path)
            if picture.sample.digest not in ("", digest):
                return None
            pixels = _within(content, size) if frame == "original" else pixels_of(content, Decoder(size, frame))
        except ImageError:
            return None
        encoded = io.BytesIO()
        image = Image.fromarray(pixels) if picture.heat is None else overlay(pixels, picture.heat)
        image.save(encoded, "WEBP", quality=80, lossless=max(image.size) <= 32, method=2)
        return data_uri(encoded.getvalue(), "webp")

    distinct, made = {picture.key: picture for picture in pictures}, dict[Hashable, str | None]()
    with reporter.task("Making thumbnails", len(distinct)) as advance:
        for key, uri in zip(distinct, in_parallel(make, distinct.values()), strict=True):
            made[key] = uri
            advance()
    return made
