"""Fitting a folder with no labels as it grows: the time, the peak memory, and the cost of a verdict.

The vectors are made up: as wide as DINOv2-small's five embeddings, around 40 centres so that BIC goes to its limit.
"""

import multiprocessing
import resource
import time

import torch

from apexctl.embeddings import Embeddings
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.learners.one_class import OneClassLearner
from apexctl.method.bic import sweep
from apexctl.method.trial.weighing import RULES, run_trial
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe
from benchmarks.timing import median_seconds

KINDS, EMBEDDINGS, DIM, JUDGED = 40, 5, 384, 2000


def measure(count: int) -> str:
    """All that `train` does between the features and the calibration, as if the trial had chosen every embedding."""
    torch.manual_seed(0)
    kinds, recipe = torch.randint(KINDS, (count + JUDGED,)), load_recipe("frozen")
    made_up = Embeddings(*(torch.randn(KINDS, DIM)[kinds] + torch.randn(len(kinds), DIM) for _ in range(EMBEDDINGS)))
    images = ImageTable(made_up[:count], torch.zeros(count, dtype=torch.int64), torch.arange(count))
    learner, h = OneClassLearner(recipe, SILENT), images.embeddings.h.numpy()
    start = time.perf_counter()
    k = sweep(h, recipe.k_max, recipe.mixture_covariance, recipe.pca, recipe.seed, recipe.k_limit).k
    learnt = learner.fit_trusted(images, ~learner.outliers(images), [k])
    run_trial(images.embeddings, images.labels, images.groups, recipe)
    scorer = learnt.scorer(recipe, dict.fromkeys(RULES["modes"].embeddings, 1.0))
    seconds = time.perf_counter() - start
    verdict = median_seconds({"scorer": lambda: scorer(made_up[count:])}, rounds=3)["scorer"] / JUDGED
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"| {count:,} | {k} | {seconds:.0f} | {peak:.1f} | {1000 * verdict:.2f} |"


if __name__ == "__main__":
    print("| Vectors | K | Seconds to fit | Peak GB | Milliseconds to score one |")
    for size in (5_000, 50_000):
        with multiprocessing.get_context("spawn").Pool(1) as process:  # a peak of its own
            print(process.apply(measure, (size,)), flush=True)
