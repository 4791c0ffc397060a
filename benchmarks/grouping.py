"""Near-copy grouping: the copies that it finds, the distinct images that it merges, and how its time grows.

The image folders are looked up under the data root; docs/benchmarks.md says what they hold.
"""

import argparse
import io
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from PIL import Image, ImageEnhance, ImageOps
from sklearn.datasets import load_digits

import apexctl
from apexctl.data.images.decode import SUFFIXES, read_file
from apexctl.data.near_copies.groups import find_groups, group_thumbnails
from apexctl.data.near_copies.thumbnails import thumbnail
from apexctl.data.samples import Sample, identify
from apexctl.data.sources.lookup import find_source
from apexctl.locations import data_root
from apexctl.progress import SILENT

FOLDERS: tuple[str, ...] = ("nette/train", "aerial/train", "miniplaces", "textures/train", "cifar100/train", "svhn")
FOLDERS += tuple(f"parts/{part}/train" for part in ("bottle", "screw", "tile"))
IMAGES, COPIED, BURSTS, FRAMES = 500, 100, 5, 50

Change = Callable[[Image.Image, np.random.Generator], Image.Image]


def saved(image: Image.Image, kind: str = "BMP", **options: int) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def jpeg(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    return Image.open(io.BytesIO(saved(image, "JPEG", quality=int(rng.integers(50, 91)))))


def resized(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    side = round(min(image.size) * rng.uniform(0.5, 1.5))
    return image.resize((side, side), Image.Resampling.BILINEAR)


def exposed(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    enhancer = (ImageEnhance.Brightness, ImageEnhance.Contrast)[rng.integers(2)]
    return enhancer(image).enhance(rng.choice([0.7, 0.85, 1.15, 1.3]))


def turned(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    return image.transpose(Image.Transpose(rng.integers(7)))


def cropped(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    left, top, right, bottom = rng.uniform(0, 0.06, 4) * (image.size * 2)
    return image.crop((left, top, image.width - right, image.height - bottom))


def shifted(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """A frame of a burst: a window that wanders by up to 8% of the side, with sensor noise."""
    left, top = rng.uniform(0, 0.08, 2) * image.size
    frame = np.asarray(image.crop((left, top, left + 0.92 * image.width, top + 0.92 * image.height)))
    return Image.fromarray((frame + 4 * rng.standard_normal(frame.shape, np.float32)).clip(0, 255).astype(np.uint8))


def rotated(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    return image.rotate(rng.uniform(-5, 5), Image.Resampling.BILINEAR)


CHANGES: dict[str, tuple[Change, ...]] = {
    "JPEG": (jpeg,),
    "resized": (resized,),
    "exposure": (exposed,),
    "grey": (lambda image, rng: ImageOps.grayscale(image),),
    "flipped": (turned,),
    "cropped": (cropped,),
    "shifted": (shifted,),
    "rotated": (rotated,),
    "combined": (shifted, turned, exposed, resized, jpeg),
}


def changed(image: Image.Image, kind: str, rng: np.random.Generator) -> Image.Image:
    for change in CHANGES[kind]:
        image = change(image, rng)
    return image


def originals(name: str, rng: np.random.Generator) -> list[Image.Image]:
    """From every second image of the set; the thresholds were chosen on the others."""
    if name == "digits":
        digits = rng.permutation(load_digits().images[1::2])[:IMAGES]
        return [Image.fromarray((15 * digit).astype(np.uint8)).resize((32, 32)) for digit in digits]
    paths = sorted(path for path in (data_root() / name).rglob("*") if path.suffix.lower() in SUFFIXES)[1::2]
    return [Image.open(paths[index]).convert("RGB") for index in rng.permutation(len(paths))[:IMAGES]]


def quality(name: str) -> list[str]:
    """A set's row: merges among its originals, then the share of copies that join their original or their burst."""
    rng = np.random.default_rng(0)
    images = originals(name, rng)
    distinct = [thumbnail(saved(image)) for image in images]
    sizes = np.unique(group_thumbnails(distinct, SILENT), return_counts=True)[1]
    shares = []
    for kind in CHANGES:
        copies = [thumbnail(saved(changed(image, kind, rng))) for image in images[:COPIED]]
        groups = group_thumbnails(distinct + copies, SILENT)
        shares.append(np.mean(groups[: len(copies)] == groups[len(distinct) :]))
    frames = [thumbnail(saved(jpeg(shifted(image, rng), rng))) for image in images[:BURSTS] for _ in range(FRAMES)]
    bursts = group_thumbnails(frames + distinct[BURSTS:], SILENT)[: len(frames)].reshape(BURSTS, FRAMES)
    shares.append(np.mean([np.bincount(burst).max() for burst in bursts]) / FRAMES)
    counts = [len(images), len(images) - len(sizes), sizes.max()]
    return [name.removesuffix("/train"), *map(str, counts), *(f"{100 * share:.0f}" for share in shares)]


def made_up(kind: str, count: int) -> Iterator[Image.Image]:
    """Unrelated pictures, three copies of each, or one picture with small differences."""
    rng = np.random.default_rng(0)
    common = rng.uniform(30, 225, (12, 12))
    for index in range(count):
        grid = np.random.default_rng([1, index // 3 if kind == "copies" else index]).uniform(30, 225, (12, 12))
        grid = 0.8 * common + 0.2 * grid if kind == "look-alikes" else grid
        image = Image.fromarray(grid.astype(np.uint8)).resize((64, 64))
        yield shifted(image, rng) if kind == "copies" else image


def cold_seconds(kind: str, count: int) -> tuple[float, int]:
    """The time that `find_groups` takes with an empty cache, and the number of groups."""
    with TemporaryDirectory() as folder, patch.dict(os.environ, APEXCTL_CACHE=folder):
        samples = []
        for index, image in enumerate(made_up(kind, count)):
            image.save(path := Path(folder, f"{index}.bmp"))
            samples.append(Sample(path, path.name, None, read_file(path)[1]))
        start = time.perf_counter()
        groups = find_groups(samples, SILENT)
        return time.perf_counter() - start, len(set(groups.values()))


def scaling() -> None:
    cold_seconds("copies", 100)
    for kind in ("unrelated", "copies", "look-alikes"):
        (small, _), (large, groups) = cold_seconds(kind, 2000), cold_seconds(kind, 20_000)
        print(f"{kind:<12} 2,000: {small:.1f} s, 20,000: {large:.1f} s ({groups:,} groups), ratio {large / small:.1f}")


def share_of_training() -> None:
    """Grouping all of nette's images, beside a whole `train` on it; both with an empty cache."""
    samples = list(filter(None, identify(find_source("nette").read(SILENT), SILENT, decode=False)))
    seconds = []
    for work in (lambda run: find_groups(samples, SILENT), lambda run: apexctl.train("nette", run=run)):
        with TemporaryDirectory() as folder, patch.dict(os.environ, APEXCTL_CACHE=folder):
            start = time.perf_counter()
            work(Path(folder, "run"))
            seconds.append(time.perf_counter() - start)
    grouping, training = seconds
    print(f"nette: grouping {grouping:.1f} s adds {grouping / (training - grouping):.1%} to the rest of train")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["quality", "timing"])
    only = parser.parse_args().only
    if only != "timing":
        header = ["Set", "Images", "Merged", "Largest group", *CHANGES, "burst"]
        print("|", " | ".join(header), "|\n|" + "---|" * len(header))
        for name in (*FOLDERS, "digits"):
            print("|", " | ".join(quality(name)), "|", flush=True)
    if only != "quality":
        scaling()
        share_of_training()


if __name__ == "__main__":
    main()
