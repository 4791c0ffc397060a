"""The share of fresh good parts that the defects recipe flags, over random splits with few training images."""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import apexctl
from apexctl.locations import data_root
from apexctl.recipe import Settings, parse_assignments

SPLITS, RATES, TRAIN, FRESH = 20, np.array([0.05, 0.1]), 40, 40


def flagged(pool: list[Path], settings: Settings, folder: Path) -> np.ndarray:
    drawn = [pool[index] for index in np.random.default_rng(settings["seed"]).permutation(len(pool))]
    (folder / "good").mkdir()
    for path in drawn[:TRAIN]:
        shutil.copy(path, folder / "good")
    apexctl.train(folder / "good", run=folder / "run", recipe="defects", settings=settings | {"test_fraction": 0})
    verdicts = apexctl.Detector.load(folder / "run")(drawn[TRAIN : TRAIN + FRESH])
    return np.mean([verdict.p_value <= RATES for verdict in verdicts], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", default="screw")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options, shares = parser.parse_args(), []
    good = sorted((data_root() / "parts" / options.part / "train/good").iterdir())
    for split in range(SPLITS):
        with TemporaryDirectory() as scratch:
            shares.append(100 * flagged(good, parse_assignments(options.set) | {"seed": split}, Path(scratch)))
    for rate, share in zip(RATES, np.transpose(shares), strict=True):
        print(f"At {rate:.0%}: {share.mean():.2f} ± {share.std(ddof=1) / SPLITS**0.5:.2f}")
