"""The score stage: detection metrics against out-of-distribution sets."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.data.benchmarks.openood import OPENOOD_GROUPS, Lists
from apexctl.data.sources.listing import ReadOptions
from apexctl.engine.evaluation import KNOWN, EncodedSets
from apexctl.engine.masks import against_masks
from apexctl.engine.ood_sets import choose_images, groups_of, or_default
from apexctl.engine.processes import start_world
from apexctl.engine.studies.leaderboard import leaderboard_figures, protocol_departures
from apexctl.engine.studies.published import Published, departures, published_figures
from apexctl.errors import ApexError, InputError
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.statistics.calibration import Scores
from apexctl.method.statistics.metrics import FPR95_MEANING, Metrics, Positive, detection_metrics
from apexctl.method.statistics.pixel_metrics import PixelMetrics
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Recipe
from apexctl.run.files import METRICS, SCORES
from apexctl.run.record import Record, Run
from apexctl.run.writing import writing
from apexctl.storage import write_arrays, write_json

_INVERTED_AUROC = 40


@dataclass(frozen=True)
class _Measured:
    scorer: str
    ood: str
    images: int


@dataclass(frozen=True)
class Result(Metrics, _Measured):
    """One scorer against one OOD set."""


@dataclass(frozen=True)
class Mean:
    """The unweighted mean over the OOD sets."""

    fpr95: float
    auroc: float
    aupr_in: float
    aupr_out: float


@dataclass(frozen=True)
class _Group:
    scorer: str
    ood: str
    sets: list[str]


@dataclass(frozen=True)
class GroupMean(Mean, _Group):
    """One scorer's mean over the sets of a group, such as far."""


@dataclass(frozen=True)
class Evaluation:
    """Everything is in percent. `accuracy` needs known images with labels, and `pixels` needs maps and masks.

    `pooled` takes all kinds of fault as one set, as MVTec's evaluation does; `mean` gives each kind equal weight.
    """

    accuracy: float | None
    id_images: int
    positive: Positive
    fpr95_meaning: str
    alpha: float
    results: list[Result]
    mean: dict[str, Mean]
    published: list[Published]
    published_caveats: list[str]
    pixels: PixelMetrics | None = None
    groups: list[GroupMean] = field(default_factory=list)
    openood_caveats: list[str] = field(default_factory=list)
    pooled: list[Result] = field(default_factory=list)


def score(
    ood: str | Path | Sequence[str | Path] = (),
    *,
    run: str | Path | None = None,
    known: str | Path | None = None,
    scorers: Sequence[str] = (),
    alpha: float | None = None,
    limit: int | None = None,
    id_limit: int | None = None,
    positive: Positive | None = None,
    table: Mapping[str, Any] | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Evaluation:
    """Each scorer's figures on the known images against each OOD set. The run keeps them for the report.

    auroc = apexctl.score("unfamiliar/").results[0].auroc
    """
    if positive not in (None, *FPR95_MEANING):
        raise InputError(f'positive is "{positive}"; it must be "id" or "ood".')
    opened, world = Run.trained(run_folder(run)), start_world(device, reporter)
    recipe = opened.recipe.with_settings({} if alpha is None else {"alpha": alpha})
    names = _scorer_names(scorers, recipe, opened)
    sources = [ood] if isinstance(ood, str | Path) else ood
    dataset = opened.record.dataset
    groups = groups_of(or_default(sources, dataset, bool(recipe.leave_out)), dataset)
    positive = positive or _usual_positive(groups)
    sets = world.on_main(
        lambda: choose_images(opened, sources, known, limit, id_limit, reporter, ReadOptions(**table or {}))
    )

    encoded = EncodedSets(opened, sets, reporter)
    fitted = [encoded.scorer(name, recipe) for name in names]
    scores = {scorer.name: encoded.scores(scorer) for scorer in fitted}
    results = [
        Result(scorer, name, len(by_set[name]), **vars(detection_metrics(by_set[KNOWN], by_set[name], positive)))
        for scorer, by_set in scores.items()
        for name in sets.ood
    ]
    for result in results:
        if result.auroc < _INVERTED_AUROC:
            reporter.warn(
                f"{result.scorer} has AUROC {result.auroc:.1f} on {result.ood}, far under chance: it finds those "
                "images more familiar than the known ones. Check that the sets are not swapped."
            )

    counts = {name or dataset: len(samples) for name, samples in encoded.samples.items()}
    published = published_figures(opened.record, names, list(sets.ood))
    if positive == "ood":  # the paper's FPR95 has the other meaning
        published = [replace(each, fpr95=None) for each in published]
    has_masks = opened.has_maps and any(s.mask for each in sets.ood.values() for s in each)
    evaluation = Evaluation(
        accuracy=encoded.accuracy(fitted[0]),
        id_images=len(encoded.samples[KNOWN]),
        positive=positive,
        fpr95_meaning=FPR95_MEANING[positive],
        alpha=recipe.alpha,
        results=results,
        mean={name: _mean([result for result in results if result.scorer == name]) for name in names},
        published=published,
        published_caveats=departures(opened.record, recipe.essentials(), counts) if published else [],
        pixels=world.on_main(lambda: against_masks(encoded, reporter)) if has_masks else None,
        groups=[_group_mean(results, name, *group) for name in names for group in groups.items()],
        pooled=[_pooled(name, scores[name], sets.faults, positive) for name in names if len(sets.faults) > 1],
    )
    evaluation = _beside_openood(evaluation, opened.record, [group for group in groups if group in OPENOOD_GROUPS])
    if world.is_main:
        _store(encoded, fitted[0], evaluation, scores, reporter)
    return evaluation


def _usual_positive(groups: Collection[str]) -> Positive:
    theirs = [group in OPENOOD_GROUPS for group in groups]
    if any(theirs) and not all(theirs):
        raise InputError(
            "FPR95 keeps 95% of the known images in the paper's groups, and catches 95% of the OOD images in "
            "OpenOOD's. Score them apart, or choose one meaning with --positive id or --positive ood."
        )
    return "ood" if any(theirs) else "id"


def _beside_openood(evaluation: Evaluation, record: Record, groups: list[str]) -> Evaluation:
    if not groups or (lists := Lists.of(record.dataset)) is None:
        return evaluation
    members = {shown: name for group in groups for shown, name in lists.members(group).items()}
    images = {lists.known: evaluation.id_images}
    images |= {members[result.ood]: result.images for result in evaluation.results if result.ood in members}
    figures = leaderboard_figures(lists, record, list(evaluation.mean), groups)
    caveats = protocol_departures(lists, record, images, {figure.scorer for figure in figures})
    return replace(evaluation, published=evaluation.published + figures, openood_caveats=caveats)


def _scorer_names(asked: Sequence[str], recipe: Recipe, run: Run) -> list[str]:
    """By default the run's own scorer; then, if that judges whole images, PAOS if it fits, and plain Mahalanobis."""
    fitting = recipe.fitting_scorers(classes := len(run.classes))
    if not asked or "all" in asked:
        others = (
            fitting if asked else [name for name in ("paos", "mahalanobis") if name in fitting and not run.has_maps]
        )
        asked = [recipe.verdict_scorer, *others]
    recipe.check_scorers(asked, classes)
    return list(dict.fromkeys(asked))


def _mean(results: list[Result]) -> Mean:
    return Mean(*(fmean(getattr(result, each.name) for result in results) for each in fields(Mean)))


def _pooled(scorer: str, scores: dict[str, Scores], faults: list[str], positive: Positive) -> Result:
    faulty = np.concatenate([scores[name] for name in faults])
    return Result(scorer, "all faults", len(faulty), **vars(detection_metrics(scores[KNOWN], faulty, positive)))


def _group_mean(results: list[Result], scorer: str, group: str, sets: list[str]) -> GroupMean:
    mean = _mean([result for result in results if result.scorer == scorer and result.ood in sets])
    return GroupMean(scorer, group, sets, **vars(mean))


def _store(
    encoded: EncodedSets,
    scorer: FittedScorer,
    evaluation: Evaluation,
    scores: dict[str, dict[str, Scores]],
    reporter: Reporter,
) -> None:
    """A run that is read-only or busy can still be scored."""
    run, embeddings = encoded.run, encoded.embeddings.values()
    arrays: dict[str, Any] = {f"{name}.{i}": each for name in scores for i, each in enumerate(scores[name].values())}
    arrays |= {f"class.{i}": scorer(each).classes for i, each in enumerate(embeddings)}
    if run.has_maps:
        arrays |= {
            f"set.{i}.{name}": getattr(each, name) for i, each in enumerate(embeddings) for name in ("h", "heat")
        }
    sets = [
        {"name": name, "images": [[str(s.path.absolute()), s.name, s.label, s.digest] for s in samples]}
        for name, samples in encoded.samples.items()
    ]
    try:
        with writing(run.folder):
            if Run.trained(run.folder).identity != run.identity:
                raise ApexError(f"The detector in {run.folder} was replaced while they were being measured.")
            notes = {"identity": run.identity, "sets": sets, "evaluation": asdict(evaluation)}
            write_arrays(run.folder / SCORES, arrays, notes)
            write_json(run.folder / METRICS, asdict(evaluation))
    except (ApexError, OSError) as error:
        reporter.warn(f"These figures were not saved for the report. {error}")
