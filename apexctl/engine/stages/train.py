"""The train stage: choose K if need be, train or resume, fit the scorer, calibrate."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.data.pixel_cache import decode_all
from apexctl.data.splits import Splits
from apexctl.devices import DeviceChoice
from apexctl.engine.features import SharedExtractor, starting_encoder
from apexctl.engine.open_run import Plan, Request, make_plan, open_run
from apexctl.engine.processes import current_world, start_world
from apexctl.engine.stages.calibrate import store_calibration, warn_of_exports
from apexctl.engine.stages.select_k import choose_k
from apexctl.engine.training.checkpoints import Journal, check_trackers, read_log
from apexctl.engine.training.frozen import cross_fit, finish, learn_frozen
from apexctl.engine.training.learnt import Learnt
from apexctl.engine.training.loop import run_loop
from apexctl.engine.training.pace import warn_if_slow
from apexctl.engine.training.patches import learn_patches
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import PixelViews
from apexctl.extraction import decoder_of
from apexctl.judge import Judge
from apexctl.locations import run_folder
from apexctl.method.neighbours import foreign
from apexctl.models.encoder import Encoder
from apexctl.models.heads import build_head
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Settings
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run
from apexctl.run.writing import put_replacement_in_place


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
    """Take a run as far as its data allows. Calling it again resumes; on a finished run it does nothing."""
    world, request = start_world(device, reporter), Request(run_folder(run), dataset, recipe, settings or {}, force)
    finished = complete(request, world.on_main(lambda: make_plan(request)), reporter)
    return world.on_main(lambda: _summary(finished))


def complete(request: Request, plan: Plan, reporter: Reporter, *, calibrate: bool = True) -> Run:
    """Do whichever stages the run has not finished."""
    world = current_world()
    check_trackers(plan.recipe)
    with world.writing(request.folder):
        run, splits = world.on_main(lambda: open_run(request, plan, reporter))
        if run.done("train"):
            reporter.note(f"{run.folder} is already trained.")
        else:
            _train(run, splits, reporter)
        if calibrate and not run.done("calibrate"):
            _calibrate(run, splits, reporter)
        if run.folder != request.folder:
            run = world.on_main(lambda: _replace(request.folder, reporter))
    return run


def _replace(folder: Path, reporter: Reporter) -> Run:
    exports = Run.trained(folder).exports()
    put_replacement_in_place(folder)
    warn_of_exports([path for path in exports if path.exists()], reporter)
    return Run.trained(folder)


def _k(run: Run, splits: Splits, reporter: Reporter, h: Tensor | None = None) -> list[int]:
    """Only APEX needs K chosen; the other objectives bring their own."""
    return choose_k(run, splits, reporter, h) if run.recipe.objective_class.takes_k else [1] * len(run.classes)


def _train(run: Run, splits: Splits, reporter: Reporter) -> None:
    world, recipe, labels = current_world(), run.recipe, splits.labels(splits.train)
    torch.manual_seed(recipe.seed)
    with reporter.task("Loading the backbone"):
        encoder = starting_encoder(recipe, splits, reporter)
    probes = None
    if recipe.frozen:
        if recipe.patch_layers:
            readouts, probes = learn_patches(encoder, splits, recipe.seed, reporter)
        else:
            readouts = SharedExtractor.of(encoder).exactly(splits.train, "Encoding training images", reporter)
        k = _k(run, splits, reporter, readouts[:, 0])
        learnt = learn_frozen(readouts, labels, k, recipe, reporter, run.folder)
    else:
        warn_if_slow(encoder, recipe, len(labels), reporter)
        learnt = _train_network(encoder, run, splits, _k(run, splits, reporter), reporter)

    def store() -> Run:
        judge = learnt.judge(recipe)
        run.write_model(encoder.cpu(), learnt.head)
        run.write_features(learnt.readouts, labels, learnt.trusted, probes)
        judge.save(run)
        if learnt.prototypes:
            run.write_prototypes(learnt.prototypes)
        run.record.processes, run.record.device = world.size, world.device.type
        run.seal()
        run.save("train")
        return run

    with reporter.task("Fitting the scorer"):
        run.record = world.on_main(store).record


def _train_network(encoder: Encoder, run: Run, splits: Splits, k: list[int], reporter: Reporter) -> Learnt:
    world, recipe, labels = current_world(), run.recipe, splits.labels(splits.train)
    views = PixelViews(decode_all(splits.train, decoder_of(encoder), reporter), recipe, world.device)
    torch.manual_seed(recipe.seed)
    head = build_head(recipe, encoder.backbone.dim, len(k))
    trainer = Trainer(encoder.ready_to_train(world.device), head, views, labels, k, recipe)
    run_loop(Journal(trainer, run.folder), "Training", reporter)
    world.adopt_buffers(encoder)
    readouts = SharedExtractor.of(encoder).exactly(splits.train, "Encoding training images", reporter)
    return finish(trainer, readouts, reporter)


def _calibrate(run: Run, splits: Splits, reporter: Reporter) -> None:
    recipe = run.recipe
    if splits.calibration:
        encoder, head = run.read_model()
        readouts = SharedExtractor.of(encoder).exactly(splits.calibration, "Encoding calibration images", reporter)
        odd = None
        if len(run.classes) == 1:
            h = torch.cat([run.read_features()[0][:, 0], readouts[:, 0]])
            odd = foreign(normalize(h, dim=1))[-len(readouts) :]
        store_calibration(run, Judge.load(run, head)(readouts).scores, "held-out", reporter, odd)
    elif recipe.frozen and recipe.calibration_fraction:
        (readouts, labels, _), pictures = run.read_features(), [sample.picture for sample in splits.train]
        scores = cross_fit(readouts, labels, pictures, _k(run, splits, reporter), recipe, reporter, run.read_probes())
        if len(scores):
            store_calibration(run, scores, "cross-fit", reporter)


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
        calibration_images=len(run.tensors(CALIBRATION)["scores"]) if run.done("calibrate") else 0,
        device=run.record.device,
        foreign=[sample.name for sample in run.foreign(run.read_splits())],
    )
