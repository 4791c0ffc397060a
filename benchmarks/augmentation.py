"""The paper's augmentation at 32 px, on one core."""

import kornia.augmentation as kornia
import numpy as np
import torch
from torchvision import transforms

from apexctl.engine.training.views import PixelViews
from apexctl.recipe import Recipe
from benchmarks.timing import compare

PER_IMAGE = transforms.Compose(
    [
        transforms.ToPILImage(),
        transforms.RandomResizedCrop(32, scale=(0.2, 1)),
        transforms.RandomHorizontalFlip(),
        transforms.RandomApply([transforms.ColorJitter(0.4, 0.4, 0.4, 0.1)], p=0.8),
        transforms.RandomGrayscale(0.2),
        transforms.ToTensor(),
    ]
)

if __name__ == "__main__":
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    pixels = rng.integers(256, size=(512, 32, 32, 3), dtype=np.uint8)
    views, batch = PixelViews(pixels, Recipe(), torch.device("cpu")), torch.arange(512)
    batched = torch.nn.Sequential(
        kornia.RandomResizedCrop((32, 32), scale=(0.2, 1), cropping_mode="resample"),
        kornia.RandomHorizontalFlip(),
        kornia.ColorJitter(0.4, 0.4, 0.4, 0.1, p=0.8),
        kornia.RandomGrayscale(p=0.2),
    )
    rivals = {
        "torchvision, image by image": lambda: torch.stack([PER_IMAGE(image) for image in pixels for _ in range(2)]),
        "kornia": lambda: batched(views.plain(batch.repeat(2))),
        "apexctl": lambda: views.augmented(batch, slice(None), rng),
    }
    compare(rivals, 1024, "views", rounds=7)
