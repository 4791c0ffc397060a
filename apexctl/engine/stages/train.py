"""The train stage: choose K if need be, train or resume, fit the scorer, calibrate."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from apexctl.building.graphs import add_graphs
from apexctl.building.stored import write_model
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.base import table_of
from apexctl.engine.learners.registry import learner_of
from apexctl.engine.open_run import Plan, Request, begin, open_run
from apexctl.engine.processes import current_world
from apexctl.engine.stages.calibrate import store_calibration, warn_of_exports
from apexctl.engine.stages.select_k import choose_k
from apexctl.engine.training.checkpoints import check_trackers, read_log
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Settings
from apexctl.run.calibration import read_calibration
from apexctl.run.files import CALIBRATION, PROTOTYPES
from apexctl.run.record import Run, TrainingImages
from apexctl.run.writing import put_replacement_in_place
from apexctl.runtime.model import load_model
from apexctl.tensor_files import write_tensors


@dataclass(frozen=True)
class Training:
    """`loss` is the last epoch's mean. `processes` and `device` are those that finished the training.

    One class takes no steps and has no loss. `foreign` names the images that may not belong to it.
    """

    run: Path
    recipe: str
    classes: int
    prototypes: int
    images: dict[str, int]
    epochs: int
    steps: int
    processes: int
    loss: float | None
    calibration_images: int
    device: str | None
    foreign: list[str]


def train(
    dataset: str | Path | None = None,
    *,
    run: str | Path | None = None,
    recipe: str | Path | None = None,
    settings: Settings | None = None,
    force: bool = False,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Training:
    """What was learnt, after taking the run as far as its data allows. Calling it again resumes.

    result = apexctl.train("photos/", run="apex-run", settings={"seed": 1})
    """
    request = Request(run_folder(run), dataset, recipe, settings or {}, force)
    world, plan = begin(request, device, reporter)
    finished = complete(request, plan, reporter)
    return world.on_main(lambda: _summary(finished))


def complete(request: Request, plan: Plan, reporter: Reporter, *, calibrate: bool = True) -> Run:
    """Do whichever stages the run has not finished. Without `calibrate`, it can be scored but gives no verdicts."""
    world = current_world()
    check_trackers(plan.recipe)
    with world.writing(request.folder):
        run, splits = world.on_main(lambda: open_run(request, plan, reporter))
        if run.done("train"):
            reporter.note(f"{run.folder} is already trained.")
        else:
            _train(run, splits, reporter)
        if calibrate:
            run = world.on_main(lambda: add_graphs(run, reporter))
            if not run.done("calibrate"):
                _calibrate(run, splits, reporter)
        if run.folder != request.folder:
            run = world.on_main(lambda: _replace(request.folder, reporter))
    return run


def _replace(folder: Path, reporter: Reporter) -> Run:
    exports = Run.trained(folder).exports()
    put_replacement_in_place(folder)
    warn_of_exports([path for path in exports if path.exists()], reporter)
    return Run.trained(folder)


def _k(run: Run, splits: Splits, reporter: Reporter, h: Tensor | None) -> list[int]:
    """Only APEX needs K chosen; the other objectives bring their own."""
    return choose_k(run, splits, reporter, h) if run.recipe.objective_class.takes_k else [1] * len(run.classes)


def _train(run: Run, splits: Splits, reporter: Reporter) -> None:
    world = current_world()
    torch.manual_seed(run.recipe.seed)
    encoder, learnt, cross_fitted = learner_of(run, reporter).learn(
        splits, partial(_k, run, splits, reporter), run.folder
    )

    def store() -> Run:
        learnt.scorer(run.recipe).save(run)
        write_model(run, encoder, learnt.head)
        embeddings, labels = learnt.images.embeddings.map(Tensor.numpy), learnt.images.labels.numpy()
        run.write_features(TrainingImages(embeddings, labels, learnt.trusted.numpy()), cross_fitted)
        if learnt.prototypes:
            write_tensors(run.folder / PROTOTYPES, vars(learnt.prototypes))
        run.record.processes, run.record.device = world.size, world.device.type
        run.seal()
        run.save("train")
        return run

    with reporter.task("Fitting the scorer"):
        run.record = world.on_main(store).record


def _calibrate(run: Run, splits: Splits, reporter: Reporter) -> None:
    """On the held-out images, by the very model that will give verdicts; or else by cross-fitting."""
    world, learner, trained = current_world(), learner_of(run, reporter), run.read_features().embeddings
    if samples := splits.calibration:
        model = load_model(run, world.device)
        embeddings = SampleEncoder(model.encoder, world, reporter).encode(samples, "Encoding calibration images")
        odd = learner.foreign(torch.from_numpy(np.concatenate([trained.h, embeddings.h])))[len(trained) :].numpy()
        store_calibration(run, samples, embeddings, model.scorer(embeddings).scores, "held-out", world, reporter, odd)
    elif run.recipe.calibration_fraction:
        images, cross_fitted = table_of(splits, trained.map(torch.from_numpy)), run.read_cross_fitted()
        if found := learner.cross_fit(images, partial(_k, run, splits, reporter), cross_fitted):
            samples, embeddings = (
                [splits.train[row] for row in found.rows],
                (cross_fitted or trained)[found.rows.numpy()],
            )
            store_calibration(run, samples, embeddings, found.scores, "cross-fit", world, reporter)


def foreign_images(run: Run, splits: Splits) -> list[Sample]:
    """The training and calibration images that look foreign. The run learnt from none of them."""
    held = run.arrays(CALIBRATION).get("foreign", ()) if run.done("calibrate") else ()
    return [*compress(splits.train, ~run.read_features().trusted), *compress(splits.calibration, held)]


def _summary(run: Run) -> Training:
    log, prototypes = read_log(run.folder), run.read_prototypes()
    last = log[-1] if log else {}
    return Training(
        run.folder,
        run.record.recipe_name,
        classes=len(run.classes),
        prototypes=len(prototypes.vectors) if prototypes else 0,
        images=run.record.images,
        epochs=int(last.get("epoch", 0)),
        steps=int(last.get("step", 0)),
        processes=run.record.processes or 1,
        loss=last.get("loss"),
        calibration_images=len(read_calibration(run).scores) if run.done("calibrate") else 0,
        device=run.record.device,
        foreign=[sample.name for sample in foreign_images(run, run.read_splits())],
    )
