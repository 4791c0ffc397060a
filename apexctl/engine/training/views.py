"""Which images a step sees, and its two views of each. Both depend only on the seed and the step."""

import functools
import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from apexctl.data.images.decode import Pixels
from apexctl.embeddings import Embeddings
from apexctl.engine.training.augment import DRAWS, Augmentation
from apexctl.recipe import Recipe

_ORDER, _VIEWS, _OBJECTIVE = range(3)


@functools.lru_cache(maxsize=1)
def epoch_order(seed: int, epoch: int, images: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng([seed, _ORDER, epoch]).permutation(images))


def step_generator(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, _VIEWS, step])


def objective_generator(seed: int, step: int) -> np.random.Generator:
    return np.random.default_rng([seed, _OBJECTIVE, step])


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """On CUDA, copy without waiting, so that the host prepares a batch while the device works on the last."""
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


class Views(Protocol):
    def plain(self, indices: Tensor) -> Tensor:
        """The model's input for some images, unchanged."""

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        """Two views of each image in `batch[share]`, each in all of its turns. The draws cover the whole batch."""


class PixelViews:
    def __init__(self, pixels: Pixels, recipe: Recipe, device: torch.device) -> None:
        self.pixels = pixels if isinstance(pixels, np.memmap) else torch.from_numpy(pixels).to(device)
        self.augmentation = Augmentation(recipe.crop_area, recipe.flip, recipe.jitter, recipe.grey)
        self.turns, self.device = recipe.objective_class.turns, device

    def _bytes(self, indices: Tensor) -> Tensor:
        if isinstance(self.pixels, Tensor):
            return self.pixels[to_device(indices, self.device)].permute(0, 3, 1, 2)
        return to_device(torch.from_numpy(self.pixels[indices.numpy()]), self.device).permute(0, 3, 1, 2)

    def plain(self, indices: Tensor) -> Tensor:
        return self._bytes(indices) / 255

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        rows = 2 * self.turns
        everyones = torch.from_numpy(rng.random((len(batch), rows, DRAWS), dtype=np.float32))
        pixels, draws = self._bytes(batch[share]), to_device(everyones[share].flatten(0, 1), self.device)
        views = self.augmentation(pixels.repeat_interleave(rows, dim=0), draws, rng.permutation(4).tolist())
        if self.turns == 1:
            return views
        # After the flip, which would otherwise swap a left turn for a right one.
        turned = [views[turn :: self.turns].rot90(turn, (2, 3)) for turn in range(self.turns)]
        return torch.stack(turned, dim=1).flatten(0, 1)


class FeatureViews:
    """For a frozen backbone: a view is the image's features with some of them dropped."""

    def __init__(self, embeddings: Embeddings[Tensor], recipe: Recipe, device: torch.device) -> None:
        self.features = (embeddings.h[:, None] if embeddings.turns is None else embeddings.turns).to(device)
        self.dropout, self.device = recipe.feature_dropout, device

    def plain(self, indices: Tensor) -> Tensor:
        return self.features[to_device(indices, self.device)][:, 0]

    def augmented(self, batch: Tensor, share: slice, rng: np.random.Generator) -> Tensor:
        features = self.features.index_select(0, to_device(batch[share], self.device))[:, None]
        kept = _kept(rng, (len(batch), 2, *features.shape[2:]), self.dropout)[share]
        return to_device(kept, self.device).to(features.dtype).mul_(features).flatten(0, 2)


def _kept(rng: np.random.Generator, shape: tuple[int, ...], dropout: float) -> Tensor:
    """Bytes that are 0 with chance `dropout`, else 1. Sixteen bits a draw are plenty, and far cheaper than a float."""
    count = math.prod(shape)
    draws = rng.bit_generator.random_raw(math.ceil(count / 4)).view(np.uint16)[:count]
    return torch.from_numpy((draws >= int(dropout * 2**16)).view(np.uint8).reshape(shape))
