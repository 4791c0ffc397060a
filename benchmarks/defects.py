"""The defects recipe beside PatchCore, on the inspected parts under the data root: accuracy, and time to fit and judge.

Our settings were chosen on a third of the test images. The figures are for the other two thirds.
"""

import argparse
import hashlib
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from numpy.typing import NDArray

import apexctl
from apexctl.data.sources.faults.masks import read_mask
from apexctl.data.sources.listing import Entry
from apexctl.data.sources.lookup import find_source
from apexctl.locations import data_root
from apexctl.method.statistics.calibration import DEFAULT_RATE
from apexctl.method.statistics.metrics import detection_metrics
from apexctl.method.statistics.pixel_metrics import pixel_metrics
from apexctl.progress import SILENT

PARTS = ("bottle", "screw", "tile", "toothbrush", "transistor")
Judge = Callable[[list[Path]], list[tuple[float, NDArray[np.float32]]]]


def is_reported(entry: Entry) -> bool:
    return int(hashlib.sha256(entry.path.read_bytes()).hexdigest(), 16) % 3 > 0


def fit_ours(part: Path, scratch: Path, images: int | None = None) -> Judge:
    """All of `train`: it also reads and groups the images, calibrates, checks, and writes the run."""
    os.environ["APEXCTL_CACHE"] = str(scratch / "cache")
    apexctl.train(part, run=scratch / "run", settings={"per_class": images} if images else {})
    detector = apexctl.Detector.load(scratch / "run")
    rate = max(DEFAULT_RATE, 1 / (len(detector.calibration) + 1))
    return lambda paths: [(each.score, each.map) for each in detector(paths, false_alarm_rate=rate, maps=True)]


def fit_peer(part: Path, scratch: Path) -> Judge:
    from benchmarks.patchcore import PatchCore

    peer = PatchCore()
    peer.fit(sorted((part / "train/good").iterdir()))
    return lambda paths: list(map(peer.judge, paths))


def measure(part: Path, fit: Callable[[Path, Path], Judge]) -> list[str]:
    entries = list(filter(is_reported, find_source(part).read_held_out(SILENT)))
    with TemporaryDirectory() as scratch:
        start = time.perf_counter()
        judge = fit(part, Path(scratch))
        fitted = time.perf_counter()
        scores, maps = zip(*judge([entry.path for entry in entries]), strict=True)
        rate = len(entries) / (time.perf_counter() - fitted)

    values, defective = torch.tensor(scores), torch.tensor([bool(entry.fault) for entry in entries])
    image = detection_metrics(values[~defective], values[defective])
    cells = ["{:.1f} ({:.1f}-{:.1f})".format(image.auroc, *image.auroc_ci), "", ""]
    if any(entry.mask for entry in entries):
        masks = (
            read_mask(entry.mask, entry.path) if entry.mask else np.zeros(heat.shape, bool)
            for entry, heat in zip(entries, maps, strict=True)
        )
        pixel = pixel_metrics(zip(maps, masks, strict=True), (min(map(np.min, maps)), max(map(np.max, maps))))
        cells[1:] = f"{pixel.auroc:.1f}", f"{pixel.aupro:.1f}"
    return [*cells, f"{fitted - start:.0f}", f"{rate:.2f}"]


if __name__ == "__main__":
    rivals = {"apexctl": fit_ours, "patchcore": fit_peer}
    rivals |= {f"from-{images}": partial(fit_ours, images=images) for images in (5, 10, 20)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=PARTS)
    parser.add_argument("--detectors", nargs="+", choices=rivals, default=list(rivals))
    options = parser.parse_args()
    print("| Part | Detector | Image AUROC | Pixel AUROC | AUPRO | Seconds to fit | Images a second |")
    for name in options.parts:
        for rival in options.detectors:
            cells = measure(data_root() / "parts" / name, rivals[rival])
            print(f"| {name} | {rival} | {' | '.join(cells)} |", flush=True)
