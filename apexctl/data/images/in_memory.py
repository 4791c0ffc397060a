"""Images that a Python caller already holds."""

import os
from collections.abc import Iterable

import torch
from PIL import Image
from torch import Tensor

from apexctl.data.images.decode import Decoder, Pixels
from apexctl.errors import InputError

ImageInput = str | os.PathLike[str] | Image.Image | Tensor


def each_image(images: ImageInput | Iterable[ImageInput]) -> Iterable[ImageInput]:
    """One image or many, as many."""
    single = isinstance(images, str | os.PathLike | Image.Image) or (isinstance(images, Tensor) and images.dim() != 4)
    return [images] if single else images  # type: ignore[list-item, return-value]


def pixels_of(image: Image.Image | Tensor, decoder: Decoder) -> Pixels:
    return decoder.pixels(_picture(image) if isinstance(image, Tensor) else image)


def _picture(tensor: Tensor) -> Image.Image:
    if tensor.dim() != 3 or tensor.shape[0] not in (1, 3):
        raise InputError(f"An image tensor has shape {list(tensor.shape)}; it must be [3, H, W] or [1, H, W].")
    tensor = tensor.detach().cpu()
    if tensor.dtype != torch.uint8:
        if not ((tensor >= -0.01) & (tensor <= 1.01)).all():
            raise InputError(
                "An image tensor must be uint8, or float in [0, 1]. Do not normalise it; the detector does."
            )
        tensor = (255 * tensor.float().clamp(0, 1)).round().byte()
    return Image.fromarray(tensor.expand(3, -1, -1).permute(1, 2, 0).numpy())
