"""From uploaded files to items, with the limits checked before a picture is decoded."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

from fastapi import HTTPException
from PIL import Image

from apexctl.data.frames.sampling import failing
from apexctl.data.frames.stacks import TooLargeError
from apexctl.data.frames.video import HEAD_BYTES, is_video
from apexctl.data.images.decode import open_image
from apexctl.data.images.dicom import is_dicom, open_dicom
from apexctl.errors import ImageError
from apexctl.runtime.frames import items_in_bytes
from apexctl.runtime.items import Item
from apexctl.service.limits import Limits, too_many_images
from apexctl.service.uploads import Upload

_DEFLATED_DICOM = b"1.2.840.10008.1.2.1.99"


def count_items(uploads: Sequence[Upload], limits: Limits, version: int) -> int:
    """How many items the files give at most. Refuses the request if their headers show it to be over a limit."""
    count = 0
    for upload in uploads:
        # pydicom inflates such a file whole, to any size, before it gives the header.
        if is_dicom(upload.content) and _DEFLATED_DICOM in upload.content:
            raise HTTPException(415, f"{upload.shown_as} is deflated DICOM. Save it in another transfer syntax.")
        if not _fits_within(upload.content, limits.pixels):
            raise _too_large(upload, limits)
        count += _items(upload, limits, version)[0]
        if count > limits.images:
            raise too_many_images(limits)
    return count


def items_in(uploads: Sequence[Upload], limits: Limits, version: int) -> Iterator[Item]:
    """An item for each picture, page or frame. A stack is opened only in its turn, as an open one holds pixels."""
    for upload in uploads:
        for item in _items(upload, limits, version)[1]:
            with suppress(ImageError):  # it gets an error row
                try:
                    item.load()  # this does no work: a frame is decoded as it is drawn
                except TooLargeError:
                    raise _too_large(upload, limits) from None
            yield item


def _items(upload: Upload, limits: Limits, version: int) -> tuple[int, Iterator[Item]]:
    if is_video("", upload.content[:HEAD_BYTES]):
        return 1, iter([Item(upload.name, failing(ImageError("a video, which only `apexctl predict` takes")))])
    return items_in_bytes(upload.name, upload.content, version, limits.pixels)


def _fits_within(content: bytes, pixels: int) -> bool:
    """False if the header shows a first frame of over so many pixels. Any other fault is for the decoder to name."""
    with suppress(Exception):
        if is_dicom(content):
            dataset = open_dicom(content)
            if dataset.Columns * dataset.Rows > pixels:  # otherwise go on, as it may be a TIFF too
                return False
    try:
        return math.prod(open_image(io.BytesIO(content)).size) <= pixels
    except Exception as error:
        return not isinstance(error, Image.DecompressionBombError)


def _too_large(upload: Upload, limits: Limits) -> HTTPException:
    return HTTPException(
        413,
        f"{upload.shown_as} holds a picture over the limit of {limits.pixels / 1e6:g} megapixels. "
        "Scale it down, or use `apexctl predict`.",
    )
