"""Time and peak memory from a folder to features, with a cold cache, for ten times the images.

The features are 384 of the pixels, so that no network hides the cost of the data path.
"""

import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from apexctl.data.images.decode import Decoder
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.embeddings import Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.launch import Processes
from apexctl.progress import SILENT
from apexctl.recipe import Recipe
from apexctl.runtime.encode import FunctionEncoder
from benchmarks.photos import write_crops

SIZES = (1_500, 15_000)


def measure(folder: Path) -> tuple[float, int]:
    os.environ["APEXCTL_CACHE"] = f"{folder}-cache"
    start = time.perf_counter()
    splits = make_splits(find_source(folder), Recipe(test_fraction=0, near_copies=False), SILENT)  # crops overlap
    encoder = FunctionEncoder(
        lambda x: Embeddings(x.reshape(len(x), -1)[:, :384] / np.float32(1)), Decoder(224), 8, "x"
    )
    SampleEncoder(encoder, Processes(), SILENT).encode(splits.train, "")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, peak


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = [pool.apply(measure, [write_crops(Path(scratch, str(size)), size)]) for size in SIZES]
    for size, (seconds, peak) in zip(SIZES, results, strict=True):
        print(f"{size:>7,} images {seconds:6.1f} s {peak / 1e6:7.0f} MB")
    (few_seconds, few_peak), (many_seconds, many_peak) = results
    growth = (many_peak - few_peak) / (SIZES[1] - SIZES[0])
    print(f"Time {many_seconds / few_seconds:.1f}x; memory {growth / 1e3:.1f} kB for each added image")
    print(f"An image's features are {384 * 4 / 1e3:.1f} kB, and its pixels {224 * 224 * 3 / 1e3:.0f} kB")
