"""Small pictures of the images that a page shows."""

import io
from collections.abc import Iterable
from dataclasses import dataclass

from PIL import Image

from apexctl.data.images.decode import Decoder, Frame, read_file
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.errors import ImageError
from apexctl.progress import Reporter
from apexctl.report.page import data_uri


@dataclass(frozen=True)
class Picture:
    """An image with a bold caption and a plain one."""

    sample: Sample
    caption: str = ""
    detail: str = ""


def thumbnails(pictures: Iterable[Picture], size: int, frame: Frame, reporter: Reporter) -> dict[Sample, str | None]:
    """A data URI for each image, framed as the run sees it; None if its file is gone, or now holds another image."""

    def make(sample: Sample) -> str | None:
        try:
            content, digest = read_file(sample.path)
            if sample.digest not in ("", digest):
                return None
            pixels = Decoder(size, frame)(content)
        except ImageError:
            return None
        encoded = io.BytesIO()
        Image.fromarray(pixels).save(encoded, "WEBP", quality=70, lossless=size <= 32, method=2)
        return data_uri(encoded.getvalue(), "webp")

    samples, made = list(dict.fromkeys(picture.sample for picture in pictures)), {}
    with reporter.task("Making thumbnails", len(samples)) as advance:
        for sample, uri in zip(samples, in_parallel(make, samples), strict=True):
            made[sample] = uri
            advance()
    return made
