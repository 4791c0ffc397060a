"""Made-up images: each pattern is a coarse colour grid, and each image a noisy copy of one."""

import io

import numpy as np
from PIL import Image

CLASSES = ("ant", "bee", "cat")
STRANGE = 99


def picture(pattern, index=0, size=32):
    grid = np.random.default_rng(pattern).uniform(30, 225, (4, 4, 3))
    noisy = grid + np.random.default_rng([pattern, index]).normal(0, 12, grid.shape)
    return Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).resize((size, size), Image.Resampling.BILINEAR)


def encoded(image, kind="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def write_images(folder, pattern, count, start=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(start, start + count):
        picture(pattern, index).save(folder / f"{index}.png")
    return folder


def write_classes(folder, count, classes=CLASSES, start=0):
    for pattern, name in enumerate(classes):
        write_images(folder / name, pattern, count, start)
    return folder
