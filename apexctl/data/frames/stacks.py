"""Stacks: image files with several pictures. These are TIFF pages, animations, HEIF bursts and DICOM frames.

A JPEG is never one. What a phone appends to it (MPO) is a depth map, a gain map or a preview of the same picture.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import IO

from PIL import Image, UnidentifiedImageError
from PIL.ImageFile import ImageFile

from apexctl.data.frames.sampling import Frame, Sampler, failing
from apexctl.data.frames.tiff_pages import find_pages
from apexctl.data.images.decode import MAX_PIXELS, VERSION, open_image
from apexctl.data.images.deep import is_deep, load_deep
from apexctl.data.images.dicom import HEADER_BYTES, is_dicom, load_dicom, open_dicom
from apexctl.errors import ImageError, InputError, import_extra

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class TooLargeError(ImageError):
    """A picture has more pixels than the limit."""


@dataclass(frozen=True)
class Stack:
    """`count` pictures, none of them decoded yet. `damage` says why the file's end cannot be reached, if it cannot.

    `decode` gives the picture at an index, and the seconds for which it is shown if the stack is a moving one.
    """

    count: int
    decode: Callable[[int], tuple[Image.Image, float | None]]
    damage: ImageError | None = None
    cumulative: bool = False  # each picture is drawn over the last, so none can follow a damaged one

    def frames(self, every: float | None = None) -> Iterator[Frame]:
        """Each picture in turn. Raises `ImageError` after the last good one if the rest of the file is lost."""
        wanted, clock = Sampler(every), 0.0
        for index in range(self.count):
            try:
                picture, shown_for = self.decode(index)
            except ImageError as error:
                if self.cumulative:
                    raise
                yield Frame(index, None, failing(error))
                continue
            time = None if shown_for is None else round(clock, 6)
            clock += shown_for or 0
            if wanted(time):
                yield Frame(index, time, partial(_itself, picture))
        if self.damage:
            raise self.damage


def open_stack(file: IO[bytes], version: int = VERSION, max_pixels: int = MAX_PIXELS) -> Stack | None:
    """The stack in a file, which must stay open; None for an ordinary picture, or anything else.

    Pictures are decoded by the rules of `version`. One of over `max_pixels` gets a `TooLargeError` instead.
    """
    file.seek(0)
    head = file.read(HEADER_BYTES)
    file.seek(0)
    try:
        if is_dicom(head) and (version > 1 or not head.startswith(_TIFF)):
            return _dicom(file, version, max_pixels)
        if head.startswith(_TIFF):
            return _tiff(file, version, max_pixels)
        if head.startswith((b"GIF8", b"RIFF")) or head[4:8] == b"ftyp" or _is_animated_png(head, file):
            return _animation(open_image(file), max_pixels)
    except UnidentifiedImageError:
        return None  # the decoder of ordinary pictures gives the reason
    except Exception as error:  # decoders raise many types on damaged files
        # Its first picture may still decode, and must not then pass for the whole file.
        cause = str(error) if isinstance(error, InputError) else "the image is truncated or damaged"
        return Stack(0, _nothing, error if isinstance(error, ImageError) else ImageError(cause))
    return None


def _itself(picture: Image.Image) -> Image.Image:
    return picture


def _nothing(index: int) -> tuple[Image.Image, None]:
    raise IndexError(index)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except ImageError:
        raise
    except Exception as error:
        raise ImageError("the frame is truncated or damaged") from error


def _check_size(width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise TooLargeError(f"over the limit of {max_pixels / 10**6:g} megapixels; scale it down")


def _is_animated_png(head: bytes, file: IO[bytes]) -> bool:
    """Far quicker than opening it, which matters because nearly every PNG is a still."""
    position = 8
    while head.startswith(b"\x89PNG"):
        file.seek(position)
        length, kind = int.from_bytes(file.read(4)), file.read(4)
        if kind in (b"acTL", b"IDAT", b""):
            return kind == b"acTL"
        position += 12 + length
    return False


def _animation(image: ImageFile, max_pixels: int) -> Stack | None:
    """Depth maps and thumbnails are not among a HEIF file's frames."""

    def decode(index: int) -> tuple[Image.Image, float | None]:
        with _decoding():
            image.seek(index)
            _check_size(*image.size, max_pixels)
            picture, milliseconds = image.copy(), image.info.get("duration")
        return picture, milliseconds / 1000 if milliseconds else None

    count = getattr(image, "n_frames", 1)
    return Stack(count, decode, cumulative=image.format != "HEIF") if count > 1 else None


def _tiff(file: IO[bytes], version: int, max_pixels: int) -> Stack | None:
    @cache
    def opened(copy: int) -> ImageFile:
        return open_image(file)

    def page(position: int, copy: int = 0) -> ImageFile:
        opened(copy).seek(position)
        return opened(copy)

    def decode(position: int) -> Image.Image:
        with _decoding():
            if position == opened(0).tell():  # Pillow reads a page's layout afresh only on coming to it
                opened.cache_clear()
            image = page(position)
            _check_size(*image.size, max_pixels)
            if version > 1 and is_deep(image):
                return load_deep(image, b"", partial(page, position, 1))
            return image.copy()

    pages, damage = find_pages(file, decode)
    if not pages or (pages == [0] and not damage):
        return None
    return Stack(len(pages), lambda index: (decode(pages[index]), None), damage)


def _dicom(file: IO[bytes], version: int, max_pixels: int) -> Stack | None:
    header = import_extra("pydicom", "dicom", "reading DICOM").dcmread(file, force=True, stop_before_pixels=True)
    if (count := int(header.get("NumberOfFrames") or 1)) < 2:
        return None
    _check_size(header.Columns, header.Rows, max_pixels)
    if count > file.seek(0, io.SEEK_END):
        raise ImageError(f"too small for the {count:,} frames that it claims")
    file.seek(0)
    dataset = open_dicom(file.read())
    # The vector holds the time before each frame, in milliseconds.
    steps = [*(dataset.get("FrameTimeVector") or [])][1:]

    def decode(index: int) -> tuple[Image.Image, float | None]:
        with _decoding():
            milliseconds = steps[min(index, len(steps) - 1)] if steps else dataset.get("FrameTime")
            return load_dicom(dataset, version, index), float(milliseconds) / 1000 if milliseconds else None

    return Stack(count, decode)
