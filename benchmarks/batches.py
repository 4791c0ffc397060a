"""`predict --output DIR/` on 10,000 and on 100,000 tiny images with a tiny model: what the batch itself costs."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

SIZES, SIDE = (10_000, 100_000), 16
TINY = ["width=4", f"image_size={SIDE}", "encoder=pixels", "epochs=1", "calibration_fraction=0.25", "near_copies=false"]


def write_noise(folder: Path, count: int, seed: int) -> Path:
    """All in one folder, which is the hardest layout to list in little memory."""
    folder.mkdir(parents=True)
    rng = np.random.default_rng(seed)
    for index in range(count):
        Image.fromarray(rng.integers(0, 256, (SIDE, SIDE, 3), np.uint8)).save(folder / f"{index:07d}.bmp")
    return folder


def measure(title: str, images: int, source: Path, output: Path, run: Path) -> None:
    """Time the command from a cold process, and note when its first part appears."""
    command = [sys.executable, "-m", "apexctl", "predict", source, "--output", f"{output}/", "--run", run]
    start, first = time.perf_counter(), None
    process = subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        first = first or (any(output.glob("*.parquet")) and time.perf_counter() - start)
        time.sleep(0.05)
    process.returncode = os.waitstatus_to_exitcode(ended[1])
    if process.returncode:
        sys.exit(f"{title} failed")
    seconds, parts = time.perf_counter() - start, list(output.glob("*.parquet"))
    written = sum(part.stat().st_size for part in parts)
    print(
        f"{title:<8} {images:>8,} images {seconds:>7.1f} s {ended[2].ru_maxrss / 1024:>5.0f} MB at most, first part at "
        f"{first or 0:.1f} s, {len(parts)} parts, {written / images:.0f} bytes a row",
        flush=True,
    )


def prepare(scratch: Path) -> None:
    for seed, name in enumerate(("a", "b")):
        write_noise(scratch / "known" / name, 200, seed)
    settings = [f"--set={each}" for each in TINY]
    train = ["train", "--dataset", scratch / "known", "--recipe", "small", "--run", scratch / "run", *settings]
    subprocess.run([sys.executable, "-m", "apexctl", *map(str, train)], check=True, capture_output=True)
    for size in SIZES:
        write_noise(scratch / str(size), size, size)


def compare(scratch: Path) -> None:
    for size in SIZES:
        with TemporaryDirectory() as output:
            for title in ("new", "finished"):
                measure(title, size, scratch / str(size), Path(output), scratch / "run")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        prepare(Path(folder))
        compare(Path(folder))
