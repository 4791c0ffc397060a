"""Reading masks: which pixels they mark."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from apexctl.data.images.decode import MAX_PIXELS, load, read_file
from apexctl.data.images.levels import Values
from apexctl.errors import ImageError, InputError

LOSSLESS = (".png", ".bmp", ".tif", ".tiff", ".gif", ".pgm", ".pbm")
_NEAR = 32  # levels; how far compression moves a mask's black or white
FLAT, _TWO_TONE, _GROUND = 0.8, 0.97, 0.02  # shares of the pixels


def read_mask(mask: Sequence[Path], image: Path) -> NDArray[np.bool_]:
    """The pixels of the upright image that any of the files of its mask marks."""
    try:
        width, height = _upright(path := image)[0].size
        marks = np.zeros((height, width), bool)
        for path in mask:
            if (own := marked(path)).shape != marks.shape:
                raise InputError(
                    f"The mask {path} is {own.shape[1]} by {own.shape[0]} pixels, and its image {image} is {width} by "
                    f"{height} when upright. Save the mask at its image's size."
                )
            marks |= own
    except ImageError as error:
        raise InputError(f"{path} is needed for the pixel figures: {error}. Replace it, or remove it.") from error
    return marks


def marked(path: Path) -> NDArray[np.bool_]:
    """Every pixel that is not zero, since values often number the kinds of fault.

    In a mask that is lossy or has soft edges, only those over half as bright as the brightest.
    """
    image, lossy = _upright(path)
    values = _values(image)
    bright = np.asarray(values > values.max() / 2)
    return bright if lossy or _is_soft(values, (values > 0) & ~bright) else values > 0


def _is_soft(values: Values, dim: NDArray[np.bool_]) -> bool:
    """Whether most dim pixels lie on a slope. In a numbered region they touch only their own value, and 0."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1), (3, 3))[dim]
    return bool(2 * ((around != 0) & (around != values[dim][:, None, None])).any((1, 2)).sum() > len(around))


def looks_like_mask(path: Path) -> bool:
    """Whether it is flat regions on a black or white ground, as no photo is. False if it cannot be read."""
    if not (values := levels(path)).size:
        return False
    ground = np.mean((values < _NEAR) | (values > 255 - _NEAR) & (values == values.max()))
    two_tone = np.mean((values < _NEAR) | (values > 255 - _NEAR)) > _TWO_TONE and np.mean(values == 0) > 0.5
    return bool(two_tone or (ground > _GROUND and flatness(values) > FLAT))


def levels(path: Path) -> Values:
    """One number for each pixel of a file that may be a mask. None at all if it cannot be read."""
    try:
        return _values(_upright(path)[0])
    except ImageError:
        return np.zeros((0, 0), np.uint8)


def flatness(values: Values) -> float:
    """The share of the pixels that equal those above them and to their left."""
    flat = (values[1:, 1:] == values[1:, :-1]) & (values[1:, 1:] == values[:-1, 1:])
    return float(flat.mean()) if flat.size else 0.0


def _upright(path: Path) -> tuple[Image.Image, bool]:
    """The file's picture, and whether its format is lossy."""
    content = read_file(path)[0]
    # The first decoding rules leave 16-bit grey as it is stored; later ones would round a small number to 0.
    image = load(content, MAX_PIXELS, version=1)[0]
    lossy = image.format in ("JPEG", "MPO", "AVIF", "HEIF") or (image.format == "WEBP" and b"VP8L" not in content[:64])
    with contextlib.suppress(Exception):  # viewers show an image whose EXIF block is broken, as it is stored
        image = ImageOps.exif_transpose(image)
    return image, lossy


def _values(mask: Image.Image) -> Values:
    """On a clear ground, whatever is painted marks a fault."""
    if mask.has_transparency_data and not (alpha := np.asarray(mask.convert("RGBA"))[..., 3]).all():
        return alpha
    if mask.mode in ("L", "F") or mask.mode.startswith("I"):
        return np.asarray(mask)
    return np.asarray(np.maximum.reduce([np.asarray(band) for band in mask.convert("RGB").split()]))
