"""Small pictures of the images that a page shows."""

import io
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

from PIL import Image

from apexctl.data.images.decode import Decoder, Frame, read_file
from apexctl.data.images.in_memory import pixels_of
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


def thumbnails(pictures: Iterable[Picture], size: int, frame: Frame, reporter: Reporter) -> dict[Hashable, str | None]:
    """A data URI by each picture's key, framed as the run sees it; None if its file is gone, or holds another image."""

    def make(picture: Picture) -> str | None:
        try:
            content, digest = (picture.item.load(), "") if picture.item else read_file(picture.sample.path)
            if picture.sample.digest not in ("", digest):
                return None
            pixels = pixels_of(content, Decoder(size, frame))
        except ImageError:
            return None
        encoded = io.BytesIO()
        image = Image.fromarray(pixels) if picture.heat is None else overlay(pixels, picture.heat)
        image.save(encoded, "WEBP", quality=70, lossless=size <= 32, method=2)
        return data_uri(encoded.getvalue(), "webp")

    distinct, made = {picture.key: picture for picture in pictures}, dict[Hashable, str | None]()
    with reporter.task("Making thumbnails", len(distinct)) as advance:
        for key, uri in zip(distinct, in_parallel(make, distinct.values()), strict=True):
            made[key] = uri
            advance()
    return made
