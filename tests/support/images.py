"""Made-up images: each pattern is a coarse colour grid, and each image a noisy copy of one."""

import io

import numpy as np
from PIL import Image, ImageEnhance

CLASSES = ("ant", "bee", "cat")
STRANGE = 99


def picture(pattern, index=0, size=32):
    grid = np.random.default_rng(pattern).uniform(30, 225, (4, 4, 3))
    noisy = grid + np.random.default_rng([pattern, index]).normal(0, 12, grid.shape)
    return Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).resize((size, size), Image.Resampling.BILINEAR)


def scene(seed, size=(120, 90)):
    """Colour at every scale, as in a photo."""
    rng = np.random.default_rng(seed)
    grids = (Image.fromarray(rng.integers(0, 256, (n, n, 3), np.uint8)) for n in (4, 8, 16, 32))
    layers = [np.asarray(grid.resize(size, Image.Resampling.BICUBIC)) - 128.0 for grid in grids]
    return Image.fromarray((128 + 0.4 * sum(layers)).clip(0, 255).astype(np.uint8))


def noisy(image, rng, level=4):
    pixels = np.asarray(image)
    return Image.fromarray((pixels + rng.normal(0, level, pixels.shape)).clip(0, 255).astype(np.uint8))


def frame(image, rng):
    left, top = rng.integers(0, 8, 2)
    return noisy(image.crop((left, top, left + image.width - 8, top + image.height - 8)), rng)


def brighter(image, factor=1.3):
    return ImageEnhance.Brightness(image).enhance(factor)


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
