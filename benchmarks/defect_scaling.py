"""The defects recipe on 200 and on 2,000 images: peak memory, the run's size, and the time to judge an image.

The images are screws, turned at random. Only the backbone's first layer runs: that keeps the tokens' size and all the
work on them, and leaves out a cost that is the same for every image.
"""

import multiprocessing
import resource
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

import apexctl
from apexctl.locations import data_root
from apexctl.storage import size_on_disk
from benchmarks.timing import median_seconds

SIZES, JUDGED = (200, 2000), 8
# Cross-fitting is the calibration that needs the most memory.
SETTINGS = {"patch_layers": [[1], [1]], "near_copies": False, "test_fraction": 0, "calibration_fraction": 0.01}


def peak_of_training(screws: list[Path], count: int, folder: Path) -> float:
    """In GB."""
    (images := folder / f"images-{count}").mkdir()
    for index, angle in enumerate(np.random.default_rng(0).uniform(0, 360, count)):
        turned = Image.open(screws[index % len(screws)]).convert("L").rotate(angle, fillcolor=200)
        turned.save(images / f"{index}.jpg")
    apexctl.train(images, run=folder / str(count), recipe="defects", settings=SETTINGS)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    good = sorted((data_root() / "parts/screw/train/good").iterdir())
    with TemporaryDirectory() as scratch:
        runs, peaks = {str(size): Path(scratch, str(size)) for size in SIZES}, []
        for size in SIZES:
            with multiprocessing.get_context("spawn").Pool(1) as process:  # a peak of its own
                peaks.append(process.apply(peak_of_training, (good, size, Path(scratch))))
        judges = {name: partial(apexctl.Detector.load(run), good[:JUDGED]) for name, run in runs.items()}
        seconds = median_seconds(judges, rounds=5)
        print("| Images | Peak GB | Run, MB | Seconds to judge one |")
        for (name, run), peak in zip(runs.items(), peaks, strict=True):
            print(f"| {name} | {peak:.1f} | {size_on_disk(run) / 1e6:.1f} | {seconds[name] / JUDGED:.3f} |")
