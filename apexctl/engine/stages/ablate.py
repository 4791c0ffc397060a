"""The ablate stage: one study over several seeds, training only what no earlier run has."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean

import numpy as np

from apexctl.data.sources.lookup import Source
from apexctl.data.splits import make_splits
from apexctl.engine.evaluation import KNOWN, EncodedSets
from apexctl.engine.ood_sets import choose_images, resolve_ood
from apexctl.engine.open_run import Plan, Request, describe_splits, make_plan
from apexctl.engine.processes import current_world, start_world
from apexctl.engine.stages.train import complete
from apexctl.engine.studies.collisions import LONG_RECIPE, History, departures_in_training, extremes, history
from apexctl.engine.studies.modes import merge_classes, recovery
from apexctl.engine.studies.published import Published, departures, published_figures
from apexctl.engine.studies.variants import STUDIES, Variant
from apexctl.engine.training.checkpoints import read_log
from apexctl.errors import InputError, counted
from apexctl.hardware import DeviceChoice
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.ratings import COLLISION_THRESHOLD
from apexctl.method.statistics.comparison import Summary, summarise
from apexctl.method.statistics.metrics import FPR95_MEANING, detection_metrics
from apexctl.progress import Reporter
from apexctl.recipe import KSettings, Recipe, ScoringSettings, Settings
from apexctl.run.files import STUDIES as STUDIES_FOLDER
from apexctl.run.lessons import read_lessons
from apexctl.run.migration import FORMAT, SETTINGS_SINCE
from apexctl.run.record import Run
from apexctl.storage import checksum, link_to_twin, write_json

Figures = dict[str, float]


@dataclass(frozen=True)
class Row:
    """Each figure is a mean over the OOD sets, summarised over the seeds. `published` is the paper's mean.

    The collisions study gives `histories`, one for each seed.
    """

    variant: str
    scorer: str
    figures: dict[str, Summary]
    published: Published | None
    histories: list[History]


@dataclass(frozen=True)
class Study:
    study: str
    dataset: str
    recipe: str
    seeds: list[int]
    ood: list[str]
    baseline: str
    fpr95_meaning: str
    rows: list[Row]
    published_caveats: list[str]


def ablate(
    study: str,
    request: Request,
    seeds: int,
    ood: Sequence[str],
    limit: int | None,
    id_limit: int | None,
    device: DeviceChoice,
    reporter: Reporter,
) -> Study:
    """Every seed sees the same images; the split, K and training vary."""
    if study not in STUDIES:
        raise InputError(f'There is no study "{study}". Choose from: {", ".join(STUDIES)}.')
    world, variants = start_world(device, reporter), STUDIES[study]
    base = world.on_main(lambda: make_plan(request))
    if study == "collisions" and request.recipe is None and base.recipe_name in ("frozen", "frozen-fast"):
        reporter.note(f"Recipe: {LONG_RECIPE}, which has the paper's constants and length.")
        base = world.on_main(lambda: make_plan(replace(request, recipe=LONG_RECIPE)))
    true_counts: dict[str, int] = {}
    if study == "modes":
        table = request.folder / STUDIES_FOLDER / "modes.csv"
        base, true_counts = world.on_main(lambda: merge_classes(base, table, reporter))
    sources = resolve_ood(ood, base.source.address, bool(base.recipe.leave_out))
    world.on_main(lambda: _check_sources(filter(None, sources.values()), reporter))
    data = world.on_main(lambda: _data_fingerprint(base, reporter))
    all_seeds = list(range(base.recipe.seed, base.recipe.seed + seeds))

    # The variants name their own scorers, so the runs need not fit a costly one for verdicts, nor try its layers.
    shared: Settings = {"subset_seed": base.recipe.sampling_seed, "scorer": None, "trial": False}
    if base.recipe.frozen and "score_on" not in base.overrides:
        reporter.note("A frozen backbone's features h learn nothing, so distances are measured on the embeddings z.")
        shared["score_on"] = "z"
    if any(variant.scorer == "odin" for variant in variants):
        shared["int8"] = False  # odin needs gradients, and its rivals must have the same features

    jobs: dict[Recipe, list[Variant]] = defaultdict(list)
    for seed in all_seeds:
        for variant in variants:
            recipe = base.recipe.with_settings(shared | variant.training | {"seed": seed})
            recipe.check_scorers([variant.scorer])
            jobs[recipe].append(variant)

    measured: dict[str, list[Figures]] = defaultdict(list)
    published: dict[str, Published | None] = {}
    histories: dict[str, list[History]] = defaultdict(list)
    with reporter.task(f"Study {study}", len(jobs)) as advance:
        for recipe, sharing in jobs.items():
            advance(0, f"{sharing[0].name}, seed {recipe.seed}")
            run = _trained(request.folder, replace(base, recipe=recipe), data, reporter)
            sets = world.on_main(lambda: choose_images(run, ood, None, limit, id_limit, reporter))  # noqa: B023
            encoded = EncodedSets(run, sets, reporter)
            for variant in sharing:
                measured[variant.name].append(_measure(encoded, variant, recipe, true_counts))
                if study == "collisions" and (rated := run.read_prototypes()):
                    histories[variant.name].append(history(recipe.seed, read_log(run.folder), rated, run.classes))
                printed = published_figures(run.record, [variant.scorer], list(sources)) if study == "methods" else []
                published[variant.name] = next((each for each in printed if each.ood == "mean"), None)
            advance()

    counts = {name or run.record.dataset: len(samples) for name, samples in encoded.samples.items()}
    caveats = departures(run.record, base.recipe.essentials(), counts) if any(published.values()) else []
    if histories:
        caveats = departures_in_training(base.recipe, histories[variants[0].name][0].steps[-1])
    rows = [
        Row(v.name, v.scorer, _summaries(v, measured, variants[0].name), published[v.name], histories[v.name])
        for v in variants
    ]
    shown = base.source.shown_as, base.recipe_name, all_seeds, list(sources)
    result = Study(study, *shown, variants[0].name, FPR95_MEANING["id"], rows, caveats)
    world.on_main(lambda: write_json(request.folder / STUDIES_FOLDER / f"{study}.json", asdict(result)))
    return result


def _check_sources(sources: Iterable[Source], reporter: Reporter) -> None:
    """Fetch every set now, and name all that are missing, so that no training is followed by a refusal."""
    problems = []
    for source in sources:
        try:
            source.read_held_out(reporter)
        except InputError as error:
            problems.append(f"\n  {error}")
    if problems:
        raise InputError(f"{counted(len(problems), 'set')} could not be read, so nothing trained:{''.join(problems)}")


def _data_fingerprint(plan: Plan, reporter: Reporter) -> str:
    splits = make_splits(plan.source, plan.recipe, reporter)
    if len(splits.classes) == 1:
        raise InputError(f"The paper's studies need at least two classes, and {plan.source.shown_as} has one.")
    reporter.note(describe_splits(plan.source, splits))
    return splits.fingerprint()


def _identity(data: str, recipe: Recipe, unknown: Sequence[str] = ()) -> str:
    """Equal for two runs that train the same model, however they are to be scored, in all but `unknown` settings."""
    ignored = {*ScoringSettings.model_fields, *(() if recipe.objective_class.takes_k else KSettings.model_fields)}
    ignored |= {"trial", *unknown}  # a trial only weighs the terms of fusion
    ignored |= set() if recipe.strategy == "fixed" else {"k"}
    ignored |= set(OBJECTIVES) - {recipe.objective}  # the other objectives' tables of constants
    settings = {key: value for key, value in recipe.essentials().items() if key.split(".")[0] not in ignored}
    return hashlib.sha256(json.dumps([data, settings], sort_keys=True).encode()).hexdigest()[:12]


def _is_wanted(run: Run, data: str, recipe: Recipe) -> bool:
    """A study of an earlier release goes on with its runs. A taught run has learnt from other images."""
    newer = [key for key in run.record.inherited if key in SETTINGS_SINCE[FORMAT]]
    found, wanted = _identity(run.record.fingerprint, run.recipe, newer), _identity(data, recipe, newer)
    return found == wanted and not read_lessons(run.folder)


def _trained(folder: Path, plan: Plan, data: str, reporter: Reporter) -> Run:
    """Whichever run in the folder is the one wanted, finished or resumed if need be; else a new one."""
    world, identity, place = current_world(), _identity(data, plan.recipe), folder / STUDIES_FOLDER / "runs"
    others = world.on_main(lambda: [run for path in (folder, *sorted(place.glob("*"))) if (run := Run.find(path))])
    same = [run for run in others if _is_wanted(run, data, plan.recipe)]
    if finished := [run for run in same if run.done("train")]:
        return finished[0]
    if begun := [run for run in same if run.folder != folder]:
        folder, plan = begun[0].folder, replace(plan, recipe=begun[0].recipe)
    else:
        folder = place / f"{plan.recipe.objective}-seed{plan.recipe.seed}-{identity}"
    run = complete(Request(folder), plan, _Quiet(reporter), calibrate=False)
    world.on_main(lambda: _share_files(run, others))
    return run


def _share_files(run: Run, others: list[Run]) -> None:
    """Keep one copy of what the runs have in common: a frozen backbone, and its features."""
    twins = {digest: other.folder / name for other in others for name, digest in other.record.checksums.items()}
    for name, digest in run.record.checksums.items():
        if digest in twins and twins[digest].is_file() and checksum(twins[digest]) == digest:
            link_to_twin(run.folder / name, twins[digest])


class _Quiet(Reporter):
    """Passes on warnings and progress, but not each run's notes."""

    def __init__(self, reporter: Reporter) -> None:
        self.warn, self.task = reporter.warn, reporter.task  # type: ignore[method-assign]


def _measure(encoded: EncodedSets, variant: Variant, recipe: Recipe, true_counts: dict[str, int]) -> Figures:
    scorer = encoded.scorer(variant.scorer, recipe.with_settings(variant.scoring))
    scores = encoded.scores(scorer)
    metrics = [detection_metrics(scores[KNOWN], scores[name], resamples=1) for name in scores if name != KNOWN]
    figures = {name: fmean(getattr(each, name) for each in metrics) for name in ("fpr95", "auroc", "aupr_in")}
    figures["accuracy"] = encoded.accuracy(scorer) or 0.0
    if rated := encoded.run.read_prototypes():
        figures["prototypes"] = len(rated.vectors)
        figures["collisions"] = int((rated.separation < COLLISION_THRESHOLD).sum())
        figures["min_separation"] = float(rated.separation.min())
        figures["unused"] = int((rated.samples == 0).sum())
        figures |= extremes(read_log(encoded.run.folder))
        if true_counts:
            k = dict(zip(encoded.run.classes, np.bincount(rated.classes).tolist(), strict=True))
            figures |= recovery(k, true_counts)
    return figures


def _summaries(variant: Variant, measured: dict[str, list[Figures]], first: str) -> dict[str, Summary]:
    def column(name: str, figure: str) -> list[float]:
        return [figures[figure] for figures in measured[name]]

    own, baseline = variant.name, variant.against or first
    return {
        figure: summarise(column(own, figure), None if own == baseline else column(baseline, figure))
        for figure in measured[own][0]
    }
