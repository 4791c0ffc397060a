"""Which images a step sees, and its two views of each. Both depend only on the seed and the step."""

import functools
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from apexctl.data.images.augment import DRAWS, Augmentation
from apexctl.data.images.decode import Pixels
from apexctl.recipe import Recipe

_ORDER, _VIEWS = range(2)


@functools.lru_cache(maxsize=1)
def epoch_order(seed: int, epoch: int, images: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng([seed, _ORDER, epoch]).permutation(images))


def step_generator(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, _VIEWS, step])


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """On CUDA, copy without waiting, so that the host prepares a batch while the device works on the last."""
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


class Views(Protocol):
    def plain(self, indices: Tensor) -> Tensor:
        """The model's input for some images, unchanged."""

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        """Two consecutive views of each image in `batch[share]`. The draws cover the whole batch."""


def _draw(rng: np.random.Generator, batch: Tensor, share: slice, width: int, device: torch.device) -> Tensor:
    draws = torch.from_numpy(rng.random((len(batch), 2, width), dtype=np.float32))
    return to_device(draws[share].flatten(0, 1), device)


class PixelViews:
    def __init__(self, pixels: Pixels, recipe: Recipe, device: torch.device) -> None:
        self.pixels = pixels if isinstance(pixels, np.memmap) else torch.from_numpy(pixels).to(device)
        self.augmentation = Augmentation(recipe.crop_area, recipe.flip, recipe.jitter, recipe.grey)
        self.device = device

    def _bytes(self, indices: Tensor) -> Tensor:
        if isinstance(self.pixels, Tensor):
            return self.pixels[to_device(indices, self.device)].permute(0, 3, 1, 2)
        return to_device(torch.from_numpy(self.pixels[indices.numpy()]), self.device).permute(0, 3, 1, 2)

    def plain(self, indices: Tensor) -> Tensor:
        return self._bytes(indices) / 255

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        pixels = self._bytes(batch[share]).repeat_interleave(2, dim=0)
        return self.augmentation(pixels, _draw(rng, batch, share, DRAWS, self.device), rng.permutation(4).tolist())


class FeatureViews:
    """For a frozen backbone: a view is the image's features with some of them dropped."""

    def __init__(self, features: Tensor, dropout: float, device: torch.device) -> None:
        self.features, self.dropout, self.device = features.to(device), dropout, device

    def plain(self, indices: Tensor) -> Tensor:
        return self.features[to_device(indices, self.device)]

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        features = self.plain(batch[share]).repeat_interleave(2, dim=0)
        return features * (_draw(rng, batch, share, features.shape[1], self.device) >= self.dropout)
