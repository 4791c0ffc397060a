"""Images that a Python caller already holds."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
from PIL import Image
from PIL.ImageFile import ImageFile

from apexctl.data.images.decode import Decoder, Pixels, read_bytes
from apexctl.data.images.deep import is_deep
from apexctl.data.images.levels import Values, to_picture
from apexctl.errors import ImageError, InputError

if TYPE_CHECKING:
    from torch import Tensor

_Bytes = bytes | bytearray | memoryview
ImageInput: TypeAlias = "str | os.PathLike[str] | Image.Image | Tensor | Values | _Bytes | IO[bytes]"
_ONE_FRAME = "A PIL image has several frames, and this verdict is for only its first. To judge all, give its path."


class FirstPage(bytes):
    """The file of a PIL image, which stands for that one picture though the file may hold more."""


def _is_tensor(image: object) -> TypeGuard["Tensor"]:
    """A caller who holds a tensor has loaded torch."""
    return "torch" in sys.modules and isinstance(image, sys.modules["torch"].Tensor)


def each_image(images: "ImageInput | Iterable[ImageInput]") -> Iterator[ImageInput]:
    """One image or many, as many that are safe to decode later and on other threads."""
    if isinstance(images, np.ndarray) and not images.size:
        raise InputError(f"An image array has shape {list(images.shape)}, so it holds no pixels.")
    many: Any = images if _is_many(images) else [images]
    # A generator may refill one buffer, and two threads cannot decode one PIL image.
    shared = not isinstance(many, Sequence) or len(set(map(id, many))) < len(many)
    return (_detached(image, shared) for image in many)


def _is_many(images: object) -> bool:
    if isinstance(images, np.ndarray) and images.dtype.kind in "OU":  # of paths, say
        return images.ndim == 1
    if _is_tensor(images) or isinstance(images, np.ndarray):
        return images.ndim == 4
    if isinstance(images, str | os.PathLike | _Bytes | Mapping) or hasattr(images, "read"):
        return False
    try:
        iter(images)  # type: ignore[call-overload]  # a torch Dataset iterates without being an Iterable
    except TypeError:
        return False
    return True


def _detached(image: Any, shared: bool) -> Any:
    if isinstance(image, _Bytes):
        return bytes(image)
    if hasattr(image, "read") and not isinstance(image, os.PathLike):
        return _content(image)
    if getattr(image, "is_animated", False) and image.format != "MPO" and not image.tell():
        warnings.warn(_ONE_FRAME, stacklevel=2)
    if isinstance(image, ImageFile) and image.tile and image.fp and not image.tell() and _as_its_file(image):
        return FirstPage(_content(image.fp))
    if shared and isinstance(image, Image.Image):
        with contextlib.suppress(Exception):  # `pixels_of` reports a damaged one
            return image.copy()
    if shared and _is_tensor(image):
        return image.detach().clone()
    return image.copy() if shared and isinstance(image, np.ndarray) else image


def _as_its_file(image: ImageFile) -> bool:
    """Whether Pillow would decode it otherwise than we do: without the low bits, or a JPEG at full scale."""
    return is_deep(image) or (image.format == "JPEG" and not image.decoderconfig)


def _content(file: Any) -> bytes:
    """All of a file, as Pillow reads one; its position is kept."""
    try:
        if isinstance(file, io.TextIOBase) or not isinstance(file.read(0), bytes):
            raise InputError('An image file is open as text. Open it with "rb", or give its path.')
        if not (hasattr(file, "seekable") and file.seekable()):
            return bytes(file.read())
        position = file.tell()
        file.seek(0)
        content = file.read()
        file.seek(position)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f'An image file cannot be read ({error}). Keep it open, with "rb".') from error
    return bytes(content)


def pixels_of(image: object, decoder: Decoder) -> Pixels:
    """For anything from `each_image`."""
    if isinstance(image, str | os.PathLike):
        image = read_bytes(Path(image))
    if isinstance(image, bytes):
        return decoder(image)
    if _is_tensor(image):
        image = _from_tensor(image)
    elif isinstance(image, np.ndarray):
        image = _from_array(image, decoder.version)
    if not isinstance(image, Image.Image):
        raise InputError(
            f"Got {type(image).__name__} where an image was expected. "
            "Give a path, a PIL image, an array, a tensor, a file's bytes or a binary file, or a list of those."
        )
    if 0 in image.size:
        raise InputError(f"An image is {image.width} by {image.height}, so it holds no pixels.")
    try:
        image.load()
    except Exception as error:  # decoders raise many types on damaged files
        raise ImageError("the image is truncated or damaged, or its file is closed") from error
    return decoder.pixels(image)


def _from_tensor(tensor: "Tensor") -> Image.Image:
    if tensor.dim() != 3 or tensor.shape[0] not in (1, 3) or not tensor.numel():
        raise InputError(f"An image tensor has shape {list(tensor.shape)}; it must be [3, H, W] or [1, H, W].")
    tensor = tensor.detach().cpu()
    if tensor.dtype != sys.modules["torch"].uint8:
        if tensor.is_complex() or not _in_unit_range(tensor := tensor.float()):
            raise InputError(
                "An image tensor must be uint8, or float in [0, 1]. Do not normalise it; the detector does."
            )
        tensor = (255 * tensor.clamp(0, 1)).round().byte()
    return Image.fromarray(tensor.expand(3, -1, -1).permute(1, 2, 0).numpy())


def _from_array(array: Values, version: int) -> Image.Image:
    if not array.size or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3, 4))):
        raise InputError(
            f"An image array has shape {list(array.shape)}; it must be [H, W], or [H, W, C] with 1, 3 or 4 channels."
        )
    array = array[..., 0] if array.shape[2:] == (1,) else array
    if array.dtype == np.uint8:
        return Image.fromarray(array)
    if array.dtype.type is np.uint16:  # as a 16-bit file would be read
        array = array.astype(np.uint16, copy=False)
        if array.ndim == 2:
            return Image.fromarray(array)
        return to_picture(array) if version > 1 else Image.fromarray((array >> 8).astype(np.uint8))
    if array.dtype.kind not in "bf" or not _in_unit_range(array):
        raise InputError(
            f"An image array of {array.dtype} cannot be used as it is: it must be uint8, uint16, bool, or float in "
            "[0, 1]. Do not normalise it; the detector does."
        )
    return Image.fromarray((255 * array.astype(np.float32).clip(0, 1)).round().astype(np.uint8))


def _in_unit_range(values: "Tensor | Values") -> bool:
    return bool(((values >= -0.01) & (values <= 1.01)).all())


def as_png(pixels: Pixels) -> bytes:
    """A frame as a file. Nothing is lost, and the same frame gets the same digest whether it trains or is taught."""
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG", compress_level=1)
    return file.getvalue()
