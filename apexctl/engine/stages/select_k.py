"""The select-k stage: how many prototypes each class gets."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from joblib import Parallel, delayed
from torch import Tensor

from apexctl.data.splits import Splits
from apexctl.data.vector_cache import VectorCache
from apexctl.engine.learners.registry import learner_of
from apexctl.engine.open_run import Request, begin, open_run
from apexctl.engine.processes import current_world
from apexctl.errors import counted
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.bic import Sweep, apply_strategy, sweep
from apexctl.models.encoder import pretrained_encoder
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Recipe, Settings
from apexctl.run.files import K
from apexctl.run.record import Run
from apexctl.tensor_files import write_tensors

_PARALLEL_FROM = 3000  # images; below this, starting worker processes takes longer than the fits


@dataclass(frozen=True)
class Selection:
    """K by class name, and the number of training images that chose it."""

    k: dict[str, int]
    images: dict[str, int]
    strategy: str
    prototypes: int


def select_k(
    dataset: str | Path | None = None,
    *,
    run: str | Path | None = None,
    recipe: str | Path | None = None,
    settings: Settings | None = None,
    force: bool = False,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Selection:
    """Each class's K, chosen from the training images alone. It also fixes the splits.

    k = apexctl.select_k("photos/").k
    """
    request = Request(run_folder(run), dataset, recipe, settings or {}, force)
    world, plan = begin(request, device, reporter)
    with world.writing(request.folder):
        opened, splits = world.on_main(lambda: open_run(request, plan, reporter))
        k = choose_k(opened, splits, reporter)
    if not opened.recipe.objective_class.takes_k:
        reporter.warn(f"The {opened.recipe.objective} objective does not use these K.")
    images = dict(zip(splits.classes, np.bincount(splits.labels(splits.train)).tolist(), strict=True))
    return Selection(dict(zip(splits.classes, k, strict=True)), images, opened.recipe.strategy, sum(k))


def choose_k(run: Run, splits: Splits, reporter: Reporter, backbone_features: Tensor | None = None) -> list[int]:
    """The run's K, chosen now if it has none. A frozen backbone's features need not be extracted twice."""
    world, recipe = current_world(), run.recipe
    if run.done("select-k"):
        return run.arrays(K)["k"].tolist()

    chosen = {"k": torch.full((len(splits.classes),), recipe.k)}
    if recipe.strategy != "fixed":
        reusable = backbone_features if recipe.k_encoder is None else None
        features = _features(run, splits, reporter) if reusable is None else reusable
        sweeps = world.on_main(lambda: _sweep_classes(features, splits, recipe, reporter))
        chosen["k"] = torch.tensor(apply_strategy(recipe.strategy, [each.k for each in sweeps], recipe.seed))
        chosen["bic"] = torch.stack([torch.from_numpy(each.bic) for each in sweeps])
        at_top = sum(each.k == len(each.bic) for each in sweeps)
        if recipe.k_max > 1 and at_top > len(sweeps) / 5:
            reporter.warn(
                f"{counted(at_top, 'class')} reached the largest K, {len(sweeps[0].bic)}. Try a higher --k-max."
            )

    def store() -> Run:
        write_tensors(run.folder / K, chosen)
        run.seal(K)
        run.save("select-k")
        return run

    run.record = world.on_main(store).record
    return chosen["k"].tolist()


def _features(run: Run, splits: Splits, reporter: Reporter) -> Tensor:
    recipe, learner = run.recipe, learner_of(run, reporter)
    if recipe.k_encoder is None:
        return learner.features(splits)
    with reporter.task("Loading the encoder"):
        encoder = pretrained_encoder(*recipe.k_encoder, splits.native_size, recipe.frame, reporter=reporter)
    return learner.encode(encoder.to(current_world().device).eval(), splits).embeddings.h


def _sweep_classes(features: Tensor, splits: Splits, recipe: Recipe, reporter: Reporter) -> list[Sweep]:
    """Curves are cached by their input, so the strategies of one study share one sweep."""
    labels, options = (
        splits.labels(splits.train),
        (recipe.k_max, recipe.mixture_covariance, recipe.pca, recipe.seed, recipe.k_limit),
    )
    points = [features.numpy()[labels == label] for label in range(len(splits.classes))]
    keys = [hashlib.sha256(class_points.tobytes()).hexdigest()[:32] for class_points in points]
    with VectorCache("bic-" + "-".join(map(str, options)), reporter) as cache:
        found = {key: Sweep(row["bic"], {}) for key, row in cache.get([key for key in keys if key in cache]).items()}
        missing = [label for label, key in enumerate(keys) if key not in found]
        workers = Parallel(-1 if len(features) >= _PARALLEL_FROM and missing else 1, return_as="generator")
        with reporter.task("Fitting mixtures", len(missing)) as advance:
            results = workers(delayed(sweep)(points[label], *options) for label in missing)
            for label, result in zip(missing, results, strict=True):
                found[keys[label]] = result
                for k, cause in result.failures.items():
                    reporter.warn(f'Skipped K = {k} for "{splits.classes[label]}": {cause}')
                if not result.failures:
                    cache.put(keys[label], {"bic": result.bic})
                advance()
    return [found[key] for key in keys]
