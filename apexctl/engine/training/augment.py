"""Augmentation of whole batches on the device, with separate parameters for each image.

Each transform is a pure function of the images and a table of uniform draws, one row per image. A process
takes its rows of the global batch's table, so a view does not depend on how the batch is shared out.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

_CROP_TRIES = 10
DRAWS = 2 * _CROP_TRIES + 9


def crop_boxes(draws: Tensor, min_area: float) -> Tensor:
    """Width, height and centre [B, 4] in units of the half side, distributed as in torchvision's resized crop."""
    area = min_area + (1 - min_area) * draws[:, :_CROP_TRIES]
    aspect = (math.log(4 / 3) * (2 * draws[:, _CROP_TRIES : 2 * _CROP_TRIES] - 1)).exp()
    tries = torch.stack([area * aspect, area / aspect], dim=2).sqrt()
    first_fit = (tries <= 1).all(dim=2).byte().argmax(dim=1)
    size = tries.gather(1, first_fit[:, None, None].expand(-1, 1, 2))[:, 0].clamp(max=1)
    return torch.cat([size, (1 - size) * (2 * draws[:, 2 * _CROP_TRIES : 2 * _CROP_TRIES + 2] - 1)], dim=1)


def resized_crop(images: Tensor, boxes: Tensor, flip: Tensor) -> Tensor:
    width, height, x, y = boxes.unbind(1)
    zero = torch.zeros_like(x)
    theta = torch.stack([torch.where(flip, -width, width), zero, x, zero, height, y], dim=1).view(-1, 2, 3)
    grid = affine_grid(theta, list(images.shape), align_corners=False)
    # MPS has no border padding; within half a pixel of the edge, reflection reads the same values.
    return grid_sample(images, grid, padding_mode="reflection", align_corners=False)


def grey(images: Tensor) -> Tensor:
    red, green, blue = images.split(1, dim=1)
    return (0.299 * red).add_(green, alpha=0.587).add_(blue, alpha=0.114)


def adjust_brightness(images: Tensor, change: Tensor) -> Tensor:
    return (images * (1 + change)).clamp_(0, 1)


def adjust_contrast(images: Tensor, change: Tensor) -> Tensor:
    return (images * (1 + change)).sub_(change * grey(images).mean(dim=(2, 3), keepdim=True)).clamp_(0, 1)


def adjust_saturation(images: Tensor, change: Tensor) -> Tensor:
    return (images * (1 + change)).sub_(change * grey(images)).clamp_(0, 1)


def adjust_hue(images: Tensor, turns: Tensor) -> Tensor:
    """Rotate the HSV hue, keeping each pixel's highest and lowest channel values."""
    red, green, blue = images.split(1, dim=1)
    value = red.maximum(green).maximum(blue)
    chroma = value - red.minimum(green).minimum(blue)
    offset = torch.where(value == green, blue - red + 2 * chroma, red - green + 4 * chroma)
    sixths = torch.where(value == red, green - blue, offset).div_(chroma.clamp(min=1e-8)).add_(6 * turns)
    # Red, green and blue peak at 0, 2 and 4 sixths of a turn, and fade between 1 and 2 sixths away.
    away = sixths - torch.arange(0, 6, 2, device=images.device).view(1, 3, 1, 1)
    away = away.sub_((away / 6).round_(), alpha=6).abs_()
    return torch.addcmul(value, chroma, away.sub_(1).clamp_(0, 1), value=-1)


@dataclass(frozen=True)
class Augmentation:
    """Resized crop, flip, colour jitter in 80% of views, and grey. Hue moves by a quarter of `jitter`."""

    min_area: float = 0.2
    flip: bool = True
    jitter: float = 0.4
    grey: float = 0.2

    def __call__(self, pixels: Tensor, draws: Tensor, order: list[int]) -> Tensor:
        """Views in [0, 1] of uint8 images [B, 3, H, W]. `order` permutes the four colour changes."""
        flip, jittered, greyed, *changes = draws[:, -7:].T[:, :, None, None, None]
        images = resized_crop(pixels / 255, crop_boxes(draws, self.min_area), flip.flatten() < self.flip / 2)
        if self.jitter:
            steps = ((adjust_brightness, 1), (adjust_contrast, 1), (adjust_saturation, 1), (adjust_hue, 0.25))
            for index in order:
                adjust, reach = steps[index]
                images = adjust(images, (jittered < 0.8) * reach * self.jitter * (2 * changes[index] - 1))
        return torch.where(greyed < self.grey, grey(images), images) if self.grey else images
