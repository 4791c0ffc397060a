"""Every bit of an image with more than 8 a channel, of which Pillow by itself keeps only the high byte in colour."""

import io
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageOps
from PIL.ImageFile import ImageFile

from apexctl.data.images.levels import Values, to_picture
from apexctl.errors import ImageError

_Tag = ExifTags.Base
_PREMULTIPLIED = (1,)


def is_deep_grey(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def is_deep(image: ImageFile) -> bool:
    """Whether a file that is open, but not yet decoded, has more than 8 bits a channel."""
    if is_deep_grey(image):
        return True
    if image.mode not in ("RGB", "RGBA") or not image.tile:
        return False
    match image.format:
        case "PNG":
            return str(image.tile[0].args).endswith(";16B")
        case "TIFF":
            return bool(_tags(image)[_Tag.BitsPerSample][0] == 16)
        case "PPM":
            return _pnm_white(image) > 255
    return False


def load_deep(image: ImageFile, content: bytes, reopen: Callable[[], ImageFile] | None = None) -> Image.Image:
    """Decode `image`, which was opened from `content`, to 8 bits. For a page of a TIFF, `reopen` opens it again."""
    if image.format == "PPM" and (white := _pnm_white(image)):
        return to_picture(_pnm_values(image, content), white if white < 2**16 - 1 else None)
    if is_deep_grey(image):
        if image.tile and image.tile[0].codec_name == "libtiff":
            # libtiff has already put the bytes in this machine's order, and Pillow would swap them again.
            _set_layouts(image, [re.sub(r"B([SF])$", r"N\1", _layouts(image)[0])])
        return from_deep_grey(image)
    if _layouts(image) == ["LA;16B"]:
        _set_layouts(image, ["RGBA"])  # four bytes a pixel, as they are
        return _picture(np.asarray(image).view(">u2").astype(np.uint16), image)
    again = reopen() if reopen else Image.open(io.BytesIO(content), formats=[str(image.format)])
    return _picture(_colour_values(image, again), image)


def from_deep_grey(image: Image.Image) -> Image.Image:
    values, tags = np.asarray(image), _tags(image)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if tags and image.mode == "I" and tags.get(_Tag.SampleFormat, (1,)) == (1,):
        values = values.view(np.uint32)
    picture = _picture(values, image, 2**12 - 1 if tags.get(_Tag.BitsPerSample) == (12,) else None)
    if tags.get(_Tag.PhotometricInterpretation) == 0:  # "white is zero", which Pillow honours only up to 8 bits
        return ImageOps.invert(picture)
    return picture


def _picture(values: Values, source: Image.Image, white: int | None = None) -> Image.Image:
    info = dict(source.info)
    if (clear := info.pop("transparency", None)) is not None and values.dtype.kind != "f":
        shown = (np.atleast_3d(values) != clear).any(axis=2)
        values = np.dstack([values, shown * np.uint16(2**16 - 1)])
    picture = to_picture(values, white)
    if source.format == "TIFF":  # it is upright once decoded, and its XMP must not turn it again
        info.pop("xmp", None)
    picture.info |= info
    return picture


def _colour_values(image: ImageFile, again: ImageFile) -> Values:
    """Decode twice. Told that the bytes are in the other order, Pillow keeps the low one."""
    tags = _tags(image)
    compressed = image.tile[0].codec_name == "libtiff"
    little = sys.byteorder == "little" if compressed else image.format == "TIFF" and tags.prefix == b"II"
    channels = [layout.partition(";")[0].replace("a", "A") for layout in _layouts(image)]
    for each, order in zip((image, again), "LB" if little else "BL", strict=True):
        _set_layouts(each, [f"{names};16{order}" for names in channels])
    values = np.asarray(image).astype(np.uint16) << 8 | np.asarray(again)
    # In this one layout Pillow picks the byte itself, so both passes give the high one.
    if compressed and tags.get(_Tag.PlanarConfiguration) == 2 and 0 < values[..., :3].max() < 2**14:
        raise ImageError("a compressed TIFF with 16-bit colour planes loses its low bits; save it interleaved")
    if tags.get(_Tag.ExtraSamples) == _PREMULTIPLIED:
        alpha = values[..., 3:].clip(1) / (2**16 - 1)
        values[..., :3] = (values[..., :3] / alpha).clip(0, 2**16 - 1)
    return values


def _tags(image: Image.Image) -> Any:
    return getattr(image, "tag_v2", {})


def _layouts(image: ImageFile) -> list[str]:
    """How the bytes of each tile are laid out: Pillow's "raw mode"."""
    return [str(tile.args[0] if isinstance(tile.args, tuple) else tile.args) for tile in image.tile]


def _set_layouts(image: ImageFile, layouts: list[str]) -> None:
    image.tile = [
        tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout)
        for tile, layout in zip(image.tile, layouts, strict=True)
    ]


def _pnm_white(image: ImageFile) -> int:
    """The header's maximum; 0 where Pillow reads the values as they are."""
    tile = image.tile[0]
    return int(tile.args[-1]) if tile.codec_name != "raw" and isinstance(tile.args, tuple) else 0


def _pnm_values(image: ImageFile, content: bytes) -> Values:
    tile, count = image.tile[0], image.height * image.width * len(image.getbands())
    if tile.codec_name == "ppm_plain":
        values = np.array(re.sub(rb"#[^\r\n]*", b"", content[tile.offset :]).split()[:count], np.uint16)
    else:
        values = np.frombuffer(content, ">u2", count, tile.offset).astype(np.uint16)
    return values.reshape(image.height, image.width, len(image.getbands()))
