"""Fitting a folder with no labels as it grows: the time, the peak memory, and the cost of a verdict.

The vectors are made up: as wide as DINOv2-small's two readouts, and around 40 centres, so that BIC goes to its limit.
"""

import multiprocessing
import resource
import time

import torch
from apexctl.engine.training.frozen import learn_frozen

from apexctl.method.bic import sweep
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe
from benchmarks.timing import median_seconds

KINDS, DIM, JUDGED = 40, 384, 2000


def measure(count: int) -> str:
    """All that `train` does between the features and the calibration."""
    torch.manual_seed(0)
    readouts = torch.randn(KINDS, 2, DIM)[torch.randint(KINDS, (count + JUDGED,))] + torch.randn(count + JUDGED, 2, DIM)
    (train, fresh), recipe = readouts.split([count, JUDGED]), load_recipe("frozen")
    start = time.perf_counter()
    k = sweep(train[:, 0].numpy(), recipe.k_max, recipe.mixture_covariance, recipe.pca, recipe.seed, recipe.k_limit).k
    judge = learn_frozen(train, torch.zeros(count, dtype=torch.int64), [k], recipe, SILENT).judge(recipe)
    seconds = time.perf_counter() - start
    verdict = median_seconds({"judge": lambda: judge(fresh)}, rounds=3)["judge"] / JUDGED
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"| {count:,} | {k} | {seconds:.0f} | {peak:.1f} | {1000 * verdict:.2f} |"


if __name__ == "__main__":
    print("| Vectors | K | Seconds to fit | Peak GB | Milliseconds to score one |")
    for size in (5_000, 50_000):
        with multiprocessing.get_context("spawn").Pool(1) as process:  # a peak of its own
            print(process.apply(measure, (size,)), flush=True)
