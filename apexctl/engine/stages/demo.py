"""The demo: the real pipeline, on the digits and the two photos that come with scikit-learn."""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits, load_sample_images

from apexctl.engine.ood_sets import LEFT_OUT
from apexctl.engine.processes import start_world
from apexctl.engine.stages.score import Evaluation, score
from apexctl.engine.stages.train import train
from apexctl.errors import ModelUnavailableError
from apexctl.hardware import DeviceChoice
from apexctl.locations import data_root
from apexctl.progress import Reporter
from apexctl.storage import staged

DIGITS, PATCHES = "demo-digits", "demo-patches"
_UNSEEN = ["6", "7", "8", "9"]


def _write_digits(folder: Path) -> None:
    digits = load_digits()
    for index, (pixels, label) in enumerate(zip(digits.images, digits.target, strict=True)):
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray((pixels * 255 / 16).round().astype(np.uint8)).save(folder / str(label) / f"{index:04}.png")


def _write_patches(folder: Path) -> None:
    """Grey and 8×8 like the digits, so that neither colour nor sharpness gives them away."""
    folder.mkdir()
    rng, photos = np.random.default_rng(0), load_sample_images().images
    for index in range(500):
        photo = photos[index % len(photos)]
        top, left = (rng.integers(side - 64) for side in photo.shape[:2])
        Image.fromarray(photo[top : top + 64, left : left + 64]).convert("L").reduce(8).save(folder / f"{index:04}.png")


def _write_images() -> None:
    for name, write in ((DIGITS, _write_digits), (PATCHES, _write_patches)):
        if not (data_root() / name).exists():
            with staged(data_root() / name) as draft:
                write(draft)


def demo(folder: Path, force: bool, device: DeviceChoice, reporter: Reporter) -> Evaluation:
    """Learn the digits 0 to 5 from scratch; 6 to 9 are near-OOD and patches of photos are far-OOD."""
    start_world(device, reporter).on_main(_write_images)
    learn = partial(train, DIGITS, run=folder, recipe="digits", force=force, device=device, reporter=reporter)
    try:
        learn(settings={"leave_out": _UNSEEN})
    except ModelUnavailableError:
        reporter.warn("DINOv2 cannot be downloaded, so K is chosen on pixels.")
        learn(settings={"leave_out": _UNSEEN, "encoder": "pixels"})
    return score([LEFT_OUT, PATCHES], run=folder, device=device, reporter=reporter)
