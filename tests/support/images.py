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


def part(index, size=(128, 64), mark=None):
    """A striped plate under a little noise. `mark` is a box to paint on it."""
    rng = np.random.default_rng(index)
    stripes = 128 + 30 * np.sin(np.arange(size[0]) / 3 + rng.uniform(0, 7))
    plate = np.broadcast_to(stripes[None, :, None], (size[1], size[0], 3))
    image = noisy(Image.fromarray(plate.astype(np.uint8)), rng)
    if mark:
        image.paste((255, 0, 0), mark)
    return image


def write_product(folder, good=24, tested=6):
    """MVTec's layout, with two kinds of defect and their masks."""
    for name, indices in {"train/good": range(good), "test/good": range(100, 100 + tested)}.items():
        (folder / name).mkdir(parents=True)
        for index in indices:
            part(index).save(folder / name / f"{index}.png")
    for kind, box in {"dent": (8, 8, 24, 24), "stain": (90, 36, 120, 56)}.items():
        for place in ("test", "ground_truth"):
            (folder / place / kind).mkdir(parents=True)
        for index in range(tested):
            part(1000 * box[0] + index, mark=box).save(folder / "test" / kind / f"{index}.png")
            mask = Image.new("L", (128, 64))
            mask.paste(255, box)
            mask.save(folder / "ground_truth" / kind / f"{index}_mask.png")
    return folder


def marked(index):
    """The first class with a faint spot: unfamiliar, but too like it to be flagged."""
    pixels = np.array(picture(0, 1000 + index), np.int16)
    pixels[8:12, 8:12] += 25
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def write_marked(folder, count, start=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(start, start + count):
        marked(index).save(folder / f"{index}.png")
    return folder
