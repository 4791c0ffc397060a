"""A whole APEX step on ResNet-18, against the usual loop: a DataLoader, per-image transforms, default layout."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from apexctl import ApexLoss
from apexctl.engine.processes import current_world
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import PixelViews
from apexctl.models.encoder import build_encoder
from apexctl.models.heads import build_head
from apexctl.recipe import load_recipe
from benchmarks.augmentation import PER_IMAGE
from benchmarks.timing import compare

RECIPE, K = load_recipe("cifar10", {"batch_size": 32, "learning_rate": 0.01}), [4] * 10
PIXELS, LABELS = np.random.default_rng(0).integers(256, size=(2048, 32, 32, 3), dtype=np.uint8), torch.arange(2048) % 10


class TwoViews(Dataset[tuple[Tensor, Tensor]]):
    def __len__(self) -> int:
        return len(PIXELS)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return torch.stack([PER_IMAGE(PIXELS[index]) for _ in range(2)]), LABELS[index]


def plain_loop() -> Callable[[], float]:
    device, encoder = current_world().device, build_encoder(RECIPE, 32)
    model = nn.Sequential(encoder.backbone, nn.Flatten(), build_head(RECIPE, 512, len(K))).to(device)
    objective, mean, std = ApexLoss(K).to(device), encoder.mean.to(device), encoder.std.to(device)
    optimizer = torch.optim.SGD(model.parameters(), 0.01, momentum=0.9, nesterov=True, weight_decay=1e-6)
    # A worker would decode during the rivals' turns, and be timed as theirs.
    batches = iter(DataLoader(TwoViews(), RECIPE.batch_size, shuffle=True, num_workers=0))

    def step() -> float:
        views, labels = (tensor.to(device) for tensor in next(batches))
        loss = objective(model((views.flatten(0, 1) - mean) / std), labels.repeat_interleave(2)).total
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        return loss.item()

    return step


def our_loop(**settings: object) -> Callable[[], float]:
    recipe = RECIPE.with_settings(settings)
    encoder, head = build_encoder(recipe, 32), build_head(recipe, 512, len(K))
    trainer = Trainer(encoder, head, PixelViews(PIXELS, recipe, current_world().device), LABELS, K, recipe)
    return lambda: trainer.take_step()["loss"].item()


if __name__ == "__main__":
    rivals = {"plain loop": plain_loop(), "apexctl": our_loop(), "apexctl, compiled": our_loop(compile=True)}
    compare(rivals, RECIPE.batch_size, "images", rounds=7, warm_up=2)
