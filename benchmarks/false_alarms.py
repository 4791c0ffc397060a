"""The share of fresh known images that the frozen recipe flags, over random splits of real images.

Each split is a folder that goes through `train` and `predict`, as a user's would.
"""

import argparse
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

import apexctl
from apexctl.engine.stages.predict import Predictions
from apexctl.locations import data_root
from apexctl.progress import SILENT
from apexctl.recipe import Settings, parse_assignments
from benchmarks.grouping import exposed, shifted

SPLITS, RATES, COPIES = 20, np.array([0.01, 0.05, 0.1]), 3
COPIED = 60  # pictures of a class that the rows with copies draw from; each copy has to be encoded


@dataclass(frozen=True)
class Setting:
    """`train` and `held_out` count the pictures of one class. With none held out, calibration cross-fits."""

    classes: int
    train: int
    held_out: int = 0
    copy: Callable[[Image.Image, np.random.Generator], Image.Image] | None = None
    settings: Settings = field(default_factory=dict)
    source: str = "nette"


ROWS = {
    "2 classes of 20": Setting(2, 20),
    "5 classes of 25": Setting(5, 25),
    "5 classes of 60, and 200 held out": Setting(5, 60, held_out=40),
    "4 classes of 25, aerial scenes": Setting(4, 25, source="aerial"),
    "One class of 20": Setting(1, 20),
    "100 with no labels": Setting(5, 20, settings={"labels": False}),
    "2 classes of 30, three exposures of each": Setting(2, 30, copy=exposed),
    "2 classes of 30, a shifted burst of each": Setting(2, 30, copy=shifted),
}


def pool(setting: Setting, folder: Path) -> list[list[list[Path]]]:
    """For each class and picture, its files."""
    names = sorted(path.name for path in (data_root() / setting.source / "train").iterdir())
    classes = [[[path] for path in sorted(data_root().glob(f"{setting.source}/*/{name}/*"))] for name in names]
    if setting.copy is None:
        return classes
    rng, classes = np.random.default_rng(0), [each[:COPIED] for each in classes[: setting.classes]]
    for index, files in enumerate(files for each in classes for files in each):
        image = Image.open(files.pop()).convert("RGB")
        for number in range(COPIES):
            files.append(folder / f"{index}-{number}.jpg")
            setting.copy(image, rng).resize(image.size).save(files[-1], quality=90 - number)
    return classes


def flagged(classes: list[list[list[Path]]], setting: Setting, settings: Settings, folder: Path) -> np.ndarray:
    rng, cuts = np.random.default_rng(settings["seed"]), [setting.train, setting.train + setting.held_out]
    for label in rng.permutation(len(classes))[: setting.classes]:
        train, held, fresh = np.split(rng.permutation(len(classes[label])), cuts)
        for split, pictures in {"set/train": train, "set/val": held, "set/test": fresh[:1], "fresh": fresh}.items():
            for index in pictures:
                (place := folder / split / f"class-{label}").mkdir(parents=True, exist_ok=True)
                for number, file in enumerate(classes[label][index]):
                    shutil.copy(file, place / f"{index}-{number}{file.suffix}")
    count = apexctl.train(folder / "set", run=folder / "run", settings=setting.settings | settings).calibration_images
    p = np.array([each.verdict.p_value for each in Predictions([str(folder / "fresh")], folder / "run", 0.5, SILENT)])
    return np.where(1 / (count + 1) > RATES, np.nan, (p[:, None] <= RATES).mean(0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--rows", default="", help="only those whose name holds this")
    options = parser.parse_args()
    print(f"Percent flagged at {RATES.tolist()}: the mean of {SPLITS} splits, and its standard error")
    for name, setting in ((name, setting) for name, setting in ROWS.items() if options.rows in name):
        with TemporaryDirectory() as scratch:
            classes, shares = pool(setting, Path(scratch)), []
            for seed in range(SPLITS):
                with TemporaryDirectory() as folder:
                    settings = parse_assignments(options.set) | {"seed": seed}
                    shares.append(100 * flagged(classes, setting, settings, Path(folder)))
        cells = (f"{rate.mean():.2f} ± {rate.std(ddof=1) / SPLITS**0.5:.2f}" for rate in np.transpose(shares))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
