"""The train stage: choose K if need be, train or resume, fit the scorer, calibrate, check."""

from dataclasses import asdict, dataclass
from functools import partial
from itertools import compress
from pathlib import Path

import torch
from torch import Tensor

from apexctl.building.graphs import add_graphs
from apexctl.building.stored import write_model
from apexctl.data.splits import Splits
from apexctl.data.splits.groups import counts_in_calibration
from apexctl.embeddings import Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.calibrating import store_calibration, warn_of_exports
from apexctl.engine.checks import run_checks
from apexctl.engine.learners.base import table_of
from apexctl.engine.learners.registry import learner_of
from apexctl.engine.open_run import Plan, Request, begin, open_run
from apexctl.engine.processes import current_world
from apexctl.engine.set_aside import set_aside_images
from apexctl.engine.stages.select_k import choose_k
from apexctl.engine.teaching.revision import inherit_lessons
from apexctl.engine.training.checkpoints import check_trackers, read_log
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.trial.result import Trial
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Settings
from apexctl.run.calibration import count_calibration_images
from apexctl.run.checks import Check, is_checked, read_checks
from apexctl.run.files import PROTOTYPES
from apexctl.run.record import Run, TrainingImages
from apexctl.run.writing import put_replacement_in_place
from apexctl.runtime.model import Model, load_model
from apexctl.tensor_files import write_tensors


@dataclass(frozen=True)
class Training:
    """`loss` is the last epoch's mean. `processes` and `device` are those that finished the training.

    One class takes no steps and has no loss. `foreign` names the images that were set aside.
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
    grouped_by: str
    trial: Trial | None
    checks: list[Check]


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
            model = load_model(run, world.device)
            if splits.calibration and not run.done("calibrate"):
                _calibrate_held_out(run, model, splits, reporter)
            elif run.recipe.calibration_fraction and not run.done("calibrate"):
                _calibrate_by_cross_fitting(run, splits, reporter)
            world.on_main(lambda: is_checked(run) or run_checks(run, model, reporter, splits))
        if run.folder != request.folder:
            inherit_lessons(run, request.folder, reporter)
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
    learner = learner_of(run, reporter)
    encoder, learnt, cross_fitted = learner.learn(splits, partial(_k, run, splits, reporter), run.folder)
    trial = learner.trial(splits, learnt) if run.recipe.has_trial else None
    run.record.trial = asdict(trial) if trial else None

    def store() -> Run:
        learnt.scorer(run.recipe, run.trial_weights).save(run)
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


def _calibrate_held_out(run: Run, model: Model, splits: Splits, reporter: Reporter) -> None:
    """By the very model that will give verdicts."""
    world, learner, samples = current_world(), learner_of(run, reporter), splits.calibration
    embeddings = SampleEncoder(model.encoder, world, reporter).encode(samples, "Encoding calibration images")
    h = torch.cat([torch.from_numpy(each.h) for each in (run.read_features().embeddings, embeddings)])
    together = table_of(splits, Embeddings(h), splits.train + samples)
    aside = (learner.outliers(together)[len(splits.train) :] | learner.too_hot(embeddings)).numpy()
    kept = ~aside & counts_in_calibration(samples) if splits.grouped_by != "content" else ~aside
    samples, embeddings = list(compress(samples, kept)), embeddings[kept]
    store_calibration(run, samples, embeddings, model.scorer(embeddings).scores, "held-out", world, reporter, aside)


def _calibrate_by_cross_fitting(run: Run, splits: Splits, reporter: Reporter) -> None:
    (trained, _, trusted), judged = run.read_features(), run.read_cross_fitted()
    kept = trusted | (not run.recipe.set_aside)  # earlier formats distrusted merely odd images, which must calibrate
    samples, trained, judged = list(compress(splits.train, kept)), trained[kept], judged and judged[kept[: len(judged)]]
    images, k = table_of(splits, trained.map(torch.from_numpy), samples), partial(_k, run, splits, reporter)
    if found := learner_of(run, reporter).cross_fit(images, k, judged):
        samples, embeddings = [samples[row] for row in found.rows], (judged or trained)[found.rows.numpy()]
        store_calibration(run, samples, embeddings, found.scores, "cross-fit", current_world(), reporter)


def _summary(run: Run) -> Training:
    log, prototypes, splits = read_log(run.folder), run.read_prototypes(), run.read_splits()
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
        calibration_images=count_calibration_images(run) if run.done("calibrate") else 0,
        device=run.record.device,
        foreign=[sample.name for sample in set_aside_images(run, splits)],
        grouped_by=splits.grouped_by,
        trial=run.trial,
        checks=read_checks(run),
    )
