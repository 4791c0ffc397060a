"""Opening a run for writing: settling its recipe and data against what the folder already holds."""

from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from apexctl.data.benchmarks.openood import Lists
from apexctl.data.buckets import without_secrets
from apexctl.data.sources.lookup import Source, find_source
from apexctl.data.splits import Splits, make_splits
from apexctl.data.splits.classes import UNLABELLED
from apexctl.engine.located import read_options
from apexctl.engine.processes import World, start_world
from apexctl.errors import InputError, counted, some
from apexctl.hardware import DeviceChoice, device_name
from apexctl.locations import shipped_recipes
from apexctl.models.encoder import build_encoder, pretrained_encoder
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import PAPER_RECIPES, Recipe, ScoringSettings, Settings, flatten, implied, load_recipe, validate
from apexctl.run.files import CHECKPOINT, REPLACEMENT, K
from apexctl.run.record import Record, Run
from apexctl.run.writing import check_free_for_run
from apexctl.storage import write_bytes
from apexctl.version import __version__

_MUCH_CROPPED = 0.6
_LIBRARIES = ("torch", "torchvision", "transformers", "accelerate", "scikit-learn", "numpy", "pillow", "onnxruntime")


@dataclass(frozen=True)
class Request:
    """What the user asked for. Whatever is unset comes from the run."""

    folder: Path
    dataset: str | Path | None = None
    recipe: str | Path | None = None
    settings: Settings = field(default_factory=dict)
    force: bool = False


@dataclass(frozen=True)
class Plan:
    """A request with everything filled in and checked. No image has been read."""

    source: Source
    recipe_name: str
    recipe: Recipe
    overrides: Settings


def begin(request: Request, device: DeviceChoice, reporter: Reporter) -> tuple[World, Plan]:
    """Join the other processes, and settle the plan and the device."""
    plan = start_world(device, SILENT).on_main(lambda: make_plan(request))
    return join_for(plan.recipe, device, reporter), plan


def join_for(recipe: Recipe, device: DeviceChoice, reporter: Reporter) -> World:
    """Join the other processes, on the device that suits the recipe."""
    # Apple's GPU has no fast path, and a recipe that has one is quick on the CPU.
    on_apple = device_name(device) == "auto" and start_world(device, SILENT).device.type == "mps"
    return start_world("cpu" if on_apple and recipe.has_fast_path else device, reporter)


def make_plan(request: Request) -> Plan:
    run = Run.latest(request.folder)
    check_free_for_run(request.folder)
    stored = run.record if run else None
    if request.dataset is not None:
        source = find_source(request.dataset)
        if run and (request.force or (without_secrets(source.address) != run.record.dataset and not run.has_weights)):
            stored = None
    elif stored:
        source = find_source(stored.dataset)
    else:
        raise InputError(
            f"There is no run in {request.folder} to take a data set from. "
            "Name one, as in `apexctl train --dataset photos/` or `apexctl select-k --dataset cifar100`."
        )

    asked = implied(request.settings, stored.recipe.strategy if stored else None)
    overrides = (stored.overrides if stored else _official_split(source)) | asked
    # Settings that are newer than a run keep their old meaning for as long as its weights do.
    inherited = stored.inherited if stored else []
    keeps_weights = run is not None and run.has_weights and not request.force
    before = flatten(stored.recipe.model_dump()) if stored else {}
    # A shipped recipe may have changed since an earlier release ran it.
    as_released = bool(keeps_weights and inherited and stored and request.recipe == stored.recipe_name)
    if stored and (request.recipe is None or (as_released and request.recipe in shipped_recipes())):
        settled = before if keeps_weights else before | _todays(stored)
        name, recipe = stored.recipe_name, validate(settled | asked, "The settings")
    else:
        name = str(request.recipe or ("defects" if asked.get("smallest_defect") else _usual_recipe(source)))
        recipe = load_recipe(name, {key: before[key] for key in inherited if keeps_weights} | overrides)
        if keeps_weights and inherited and recipe.knn_k == "auto":  # which earlier releases did not have
            recipe = recipe.with_settings({"knn_k": before["knn_k"]})
    if "scorer" in request.settings and recipe.scorer:
        recipe.check_scorers([recipe.scorer])
    if recipe.verdict_scorer == "odin":
        raise InputError("odin needs gradients, so it cannot give verdicts. Use it with `score --scorer odin`.")
    return Plan(replace(source, options=read_options(recipe)), name, recipe, overrides)


def _todays(stored: Record) -> Settings:
    """What the run's recipe now gives the settings that are newer than the run."""
    if not stored.inherited:
        return {}
    try:
        recipe = load_recipe(stored.recipe_name, stored.overrides)
    except InputError:  # the user's own file, since gone
        recipe = load_recipe("frozen") if stored.recipe.head == "residual" else Recipe()
    return {key: getattr(recipe, key) for key in stored.inherited}


def _official_split(source: Source) -> Settings:
    """OpenOOD trains on all of its training list, and has another for testing."""
    as_given = {"test_fraction": 0, "near_copies": False, "group_by": "none", "set_aside": False}
    return as_given if Lists.of_training_list(source.address) else {}


def _usual_recipe(source: Source) -> str:
    if source.address in PAPER_RECIPES:
        return source.address
    return "defects" if source.has_parts_layout() else "frozen"


def open_run(request: Request, plan: Plan, reporter: Reporter) -> tuple[Run, Splits]:
    """Read the data and bring the run in line with the plan. Trained weights give way only to `force`."""
    old = Run.latest(request.folder)
    protected = old if old and old.has_weights and not request.force else None
    if protected:
        _refuse_changes(protected, _changed_settings(protected, plan.recipe))

    chosen = request.recipe is None and plan.recipe_name == "defects" and plan.source.has_parts_layout()
    why = f", as {plan.source.shown_as} is laid out as inspected parts" if chosen else ""
    reporter.note(f"Recipe: {plan.recipe_name}{why}. Run folder: {request.folder}")
    splits = make_splits(plan.source, plan.recipe, reporter)
    reporter.note(describe_splits(plan.source, splits))
    _warn_of_cropping(splits, plan.recipe, reporter)
    plan.recipe.check_scorers([plan.recipe.verdict_scorer], len(splits.classes))
    fresh = Record(
        dataset=without_secrets(plan.source.address),
        recipe_name=plan.recipe_name,
        settings=plan.recipe.model_dump(mode="json"),
        overrides=plan.overrides,
        classes=splits.classes,
        images={part: len(getattr(splits, part)) for part in ("train", "calibration", "test", "left_out")},
        fingerprint=splits.fingerprint(),
        libraries={"apexctl": __version__} | {name: version(name) for name in _LIBRARIES},
    )
    if old and request.force and _is_interrupted(old, fresh):
        protected = old
    if protected:
        if fresh.fingerprint != protected.record.fingerprint:
            was, now = (f"{r.images['train']:,} from {r.dataset}" for r in (protected.record, fresh))
            _refuse_changes(protected, [f"the data set's images or labels differ (it trained on {was}, now {now})"])
        kept = {key: getattr(fresh, key) for key in ("dataset", "settings", "overrides", "images")}
        run = Run(protected.folder, replace(protected.record, **kept))
    else:
        run = _start_afresh(request.folder, fresh, old, splits, reporter)
    run.write_splits(splits)
    run.save()
    return run, splits


def _start_afresh(folder: Path, record: Record, old: Run | None, splits: Splits, reporter: Reporter) -> Run:
    """A run with no weights. A trained one stays as it is, and the new one grows beside it."""
    standing = Run.find(folder)
    run = Run(folder / REPLACEMENT if standing and standing.done("train") else folder, record)
    if old and old.done("select-k"):
        if old.record.fingerprint == record.fingerprint and old.recipe.k_essentials() == record.recipe.k_essentials():
            record.stages = ["select-k"]
        else:
            reporter.note("The data or the settings differ from those that chose K, so it is chosen again.")
    if old and old.has_weights:
        _check_models(run, splits)
    if run.folder != folder:
        reporter.note(f"The detector in {folder} stays in use until `train` has finished its replacement.")
    elif old and old.has_weights:
        reporter.note(f"Discarding the unfinished weights in {folder}")
    if old and old.folder != run.folder and run.done("select-k"):
        write_bytes(run.folder / K, old.verified(K).read_bytes())
    if run.done("select-k"):
        run.seal(K)
    run.discard_training()
    return run


def _changed_settings(run: Run, recipe: Recipe) -> list[str]:
    """Scoring settings are free to change until the scorer has been fitted."""
    before, after = run.recipe.essentials(), recipe.essentials()
    keys = [key for key in after if run.done("train") or key not in ScoringSettings.model_fields]
    return [f"{key} was {before[key]}, now {after[key]}" for key in keys if before[key] != after[key]]


def _is_interrupted(run: Run, wanted: Record) -> bool:
    """Whether `run` is the wanted one, part-way. A requeued job repeats its --force, and must not start over."""
    if run.done("train") or run.record.fingerprint != wanted.fingerprint or _changed_settings(run, wanted.recipe):
        return False
    try:
        return bool(run.arrays(CHECKPOINT))
    except InputError:
        return False


def _check_models(run: Run, splits: Splits) -> None:
    """Load what the run will need, so that a mistyped name is refused before anything is changed."""
    recipe = run.recipe
    build_encoder(recipe, splits.size_for(recipe))
    if recipe.k_encoder and recipe.objective_class.takes_k and recipe.strategy != "fixed" and not run.done("select-k"):
        pretrained_encoder(*recipe.k_encoder, splits.native_size)


def _refuse_changes(run: Run, changes: list[str]) -> None:
    if changes:
        raise InputError(
            f"{run.folder} holds a run that differs: {some(changes, 6, '; ')}. "
            "Choose another --run, or add --force to replace it."
        )


def describe_splits(source: Source, splits: Splits) -> str:
    sizes = np.bincount(splits.labels(splits.train)).tolist()
    each = f"{min(sizes):,}" if min(sizes) == max(sizes) else f"{min(sizes):,} to {max(sizes):,}"
    others = {"for calibration": splits.calibration, "for testing": splits.test, "left out": splits.left_out}
    classes = f"{counted(len(splits.classes), 'class')} ({some(splits.classes)})"
    return (
        f"{source.shown_as}: {'no labels' if splits.classes == [UNLABELLED] else classes}; "
        + counted(len(splits.train), "training image")
        + (f" ({each} a class)" if len(sizes) > 1 else "")
        + "".join(f", {len(samples):,} {use}" for use, samples in others.items() if samples)
        + "."
    )


def _warn_of_cropping(splits: Splits, recipe: Recipe, reporter: Reporter) -> None:
    cropped = sum(sample.short_side < _MUCH_CROPPED * sample.long_side for sample in splits.train)
    if recipe.frame == "centre" and 10 * cropped > len(splits.train):
        reporter.warn(
            f"This run judges only the centre square, and so misses over {1 - _MUCH_CROPPED:.0%} of "
            f"{counted(cropped, 'training image')}. To judge all of a picture, train with --set frame=whole."
        )
