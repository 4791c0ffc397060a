"""The share of fresh good parts that the defects recipe flags, over random splits with few training images."""

import argparse
import hashlib
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from torch import Tensor

import apexctl
from apexctl.locations import data_root
from apexctl.models.patch_backbone import PatchBackbone

SPLITS, RATES, POOL, TRAIN, FRESH = 20, np.array([0.05, 0.1]), 120, 40, 40
_tokens, _seen = PatchBackbone.tokens, dict[bytes, Tensor]()


def remembered_tokens(backbone: PatchBackbone, x: Tensor) -> Tensor:
    """Every split draws on the same images, which need go through the network only once."""
    key = hashlib.sha256(x.cpu().contiguous().numpy()).digest()
    if key not in _seen:
        _seen[key] = _tokens(backbone, x)
    return _seen[key]


def flagged(pool: list[Path], seed: int, folder: Path) -> np.ndarray:
    drawn = [pool[index] for index in np.random.default_rng(seed).permutation(len(pool))]
    (folder / "good").mkdir()
    for path in drawn[:TRAIN]:
        shutil.copy(path, folder / "good")
    apexctl.train(folder / "good", run=folder / "run", recipe="defects", settings={"seed": seed, "test_fraction": 0})
    verdicts = apexctl.Detector.load(folder / "run")(drawn[TRAIN : TRAIN + FRESH])
    return np.mean([verdict.p_value <= RATES for verdict in verdicts], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", default="screw")
    good, shares = sorted((data_root() / "parts" / parser.parse_args().part / "train/good").iterdir())[:POOL], []
    with patch.object(PatchBackbone, "tokens", remembered_tokens):
        for split in range(SPLITS):
            with TemporaryDirectory() as scratch:
                shares.append(100 * flagged(good, split, Path(scratch)))
    for rate, share in zip(RATES, np.transpose(shares), strict=True):
        print(f"At {rate:.0%}: {share.mean():.2f} ± {share.std(ddof=1) / SPLITS**0.5:.2f}")
