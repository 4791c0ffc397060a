"""Specks of the size that `--smallest-defect` names, in large pictures: how many are caught, and at what cost.

A picture is a tray of good bottles, each 500 px wide. The specks lie in its corners, on its tiles' seams, and anywhere.
"""

import argparse
import math
import resource
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import apexctl
from apexctl.data.images.decode import Decoder
from apexctl.locations import data_root
from apexctl.method.patches.marks import with_speck
from apexctl.runtime.tiles import tiles_of

PART, TRAIN, CLEAN, EACH = 500, 20, 5, 8


def tray(parts: Sequence[Path], side: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    picture = Image.new("RGB", (side, side))
    for row, column in np.ndindex(math.ceil(side / PART), math.ceil(side / PART)):
        picture.paste(Image.open(parts[rng.integers(len(parts))]).resize((PART, PART)), (column * PART, row * PART))
    return np.asarray(picture)


def places(decoder: Decoder, side: int, mark: int, rng: np.random.Generator) -> dict[str, NDArray[np.float64]]:
    """The specks' centres, by the kind of place. One on a seam is where four tiles meet."""
    height, width = decoder.shape(side, side)
    seams = sorted({tile.down.kept.start * decoder.cell * side / height for tile in tiles_of(decoder, height, width)})
    near, far = mark / 2, side - mark / 2
    return {
        "in corners": np.array([(x, y) for x in (near, far) for y in (near, far)]),
        "on seams": rng.choice(seams[1:], (EACH, 2)),
        "anywhere": rng.uniform(near, far, (EACH, 2)),
    }


def measure(side: int, mark: int, folder: Path) -> None:
    rng, bottles = np.random.default_rng(0), sorted((data_root() / "parts/bottle/train/good").iterdir())
    (folder / "good").mkdir()
    for index in range(TRAIN):
        Image.fromarray(tray(bottles, side, rng)).save(folder / f"good/{index}.jpg", quality=92)
    settings = {"smallest_defect": mark, "near_copies": False}
    apexctl.train(folder / "good", run=folder / "run", recipe="defects", settings=settings)
    detector, seconds = apexctl.Detector.load(folder / "run"), []

    def is_flagged(pixels: NDArray[np.uint8]) -> bool:
        Image.fromarray(pixels).save(folder / "new.jpg", quality=92)
        start = time.perf_counter()
        (verdict,) = detector(folder / "new.jpg")
        seconds.append(time.perf_counter() - start)
        return verdict.verdict == "ood"

    for name, centres in places(detector.model.encoder.decoder, side, mark, rng).items():
        caught = sum(is_flagged(with_speck(tray(bottles, side, rng), x, y, mark)) for x, y in centres)
        print(f"Specks {name}: {caught} of {len(centres)} caught")
    print(f"Clean: {sum(is_flagged(tray(bottles, side, rng)) for _ in range(CLEAN))} of {CLEAN} flagged")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"A verdict takes {np.median(seconds):.2f} s. Peak memory, training included: {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int, help="of the pictures, in pixels")
    parser.add_argument("--mark", type=int, default=32)
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        measure(options.side, options.mark, Path(scratch))
