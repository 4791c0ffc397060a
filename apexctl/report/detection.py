"""The part of the report that comes from `score`: how well detection works, and where it fails."""

import math
from dataclasses import dataclass
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from apexctl.data.samples import Sample
from apexctl.errors import InputError
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, threshold
from apexctl.report import plots
from apexctl.report.maps import levels
from apexctl.report.thumbnails import Picture
from apexctl.run.calibration import read_calibration
from apexctl.run.files import SCORES
from apexctl.run.record import Run

_SHOWN = 16


@dataclass(frozen=True)
class Detection:
    """`flagged` is the percentage of each set over the threshold, with the known images first.

    Only a run with maps shows the images that it `caught`.
    """

    evaluation: dict[str, Any]
    scorer: str
    calibrated: bool
    flagged: list[tuple[str, float]]
    histogram: str
    roc: str
    slipped: list[Picture]
    false_alarms: list[Picture]
    caught: list[Picture]


def _threshold(run: Run, scorer: str, alpha: float, known: Scores) -> tuple[float, bool]:
    """The threshold of `predict` if these are its scores; else the one that keeps 95% of the known images."""
    if run.done("calibrate") and scorer == run.recipe.verdict_scorer and alpha == run.recipe.alpha:
        calibrated = threshold(read_calibration(run).scores, DEFAULT_RATE)
        if math.isfinite(calibrated):
            return calibrated, True
    return float(np.quantile(known, 1 - DEFAULT_RATE, method="higher")), False


def detection(run: Run) -> Detection | None:
    if not (run.folder / SCORES).exists():
        return None
    stored = run.arrays(SCORES)
    if stored.notes.get("identity", run.identity) != run.identity:
        raise InputError(f"{stored.path} belongs to another run. Run `apexctl score` again, or delete it.")
    evaluation, sets = stored.notes["evaluation"], stored.notes["sets"]
    own = run.recipe.verdict_scorer
    scorer = own if own in evaluation["mean"] else next(iter(evaluation["mean"]))
    scores = [stored[f"{scorer}.{index}"] for index in range(len(sets))]
    limit, calibrated = _threshold(run, scorer, evaluation["alpha"], scores[0])
    mapped = run.has_maps and run.done("calibrate")

    def shown(index: int, flagged: bool) -> list[list[Picture]]:
        """A set's images over or under the threshold, the furthest first. A flagged one comes with its map."""
        order = np.argsort(-scores[index] if flagged else scores[index])[:_SHOWN].tolist()
        groups, set_name = [], Path(*Path(sets[index]["name"]).parts[-2:])
        for row in (row for row in order if bool(scores[index][row] > limit) == flagged):
            path, name, label, digest = sets[index]["images"][row]
            sample, nearest = Sample(Path(path), name, label, digest), run.classes[stored[f"class.{index}"][row]]
            captions = (label or "", "" if nearest == label else f"nearest: {nearest}")
            if index:
                captions = ("flagged" if flagged else f"taken for {nearest}", f"from {set_name}")
            groups.append([Picture(sample, *captions)])
            if flagged and mapped and (embeddings := run.embeddings_in(stored, f"set.{index}.", f"readouts.{index}")):
                heat = levels(embeddings.grid(row), read_calibration(run).scores, run.settings.map_blur)
                groups[-1].append(Picture(sample, "where", heat=heat))
        return groups

    def of_each_set(flagged: bool) -> list[Picture]:
        in_turn = zip_longest(*(shown(index, flagged) for index in range(1, len(sets))))
        return list(chain(*[group for turn in in_turn for group in turn if group][:_SHOWN]))

    ood = {each["name"]: values for each, values in zip(sets[1:], scores[1:], strict=True)}
    return Detection(
        evaluation,
        scorer,
        calibrated,
        flagged=[(each["name"], 100 * float((s > limit).mean())) for each, s in zip(sets, scores, strict=True)],
        histogram=plots.histogram(scores[0], ood, scorer, limit),
        roc=plots.roc(scores[0], ood),
        slipped=of_each_set(flagged=False),
        false_alarms=list(chain(*shown(0, flagged=True))),
        caught=of_each_set(flagged=True) if mapped else [],
    )
