"""The part of the report that comes from `score`: how well detection works, and where it fails."""

import math
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from torch import Tensor

from apexctl.data.samples import Sample
from apexctl.method.statistics.calibration import DEFAULT_RATE, threshold
from apexctl.report import plots
from apexctl.report.thumbnails import Picture
from apexctl.run.files import CALIBRATION, SCORES
from apexctl.run.record import Run

_SHOWN = 16


@dataclass(frozen=True)
class Detection:
    """`flagged` is the percentage of each set over the threshold, with the known images first."""

    evaluation: dict[str, Any]
    scorer: str
    calibrated: bool
    flagged: list[tuple[str, float]]
    histogram: str
    roc: str
    slipped: list[Picture]
    false_alarms: list[Picture]


def _threshold(run: Run, scorer: str, alpha: float, known: Tensor) -> tuple[float, bool]:
    """The threshold of `predict` if these are its scores; else the one that keeps 95% of the known images."""
    if run.done("calibrate") and scorer == run.recipe.verdict_scorer and alpha == run.recipe.alpha:
        calibrated = threshold(run.tensors(CALIBRATION)["scores"], DEFAULT_RATE)
        if math.isfinite(calibrated):
            return calibrated, True
    return float(known.quantile(1 - DEFAULT_RATE, interpolation="higher")), False


def detection(run: Run) -> Detection | None:
    if not (run.folder / SCORES).exists():
        return None
    stored = run.tensors(SCORES)
    evaluation, sets = stored.notes["evaluation"], stored.notes["sets"]
    own = run.recipe.verdict_scorer
    scorer = own if own in evaluation["mean"] else next(iter(evaluation["mean"]))
    scores = [stored[f"{scorer}.{index}"] for index in range(len(sets))]
    limit, calibrated = _threshold(run, scorer, evaluation["alpha"], scores[0])

    def mistakes(index: int) -> list[Picture]:
        """The worst first: known images over the threshold, or OOD images under it."""
        order = scores[index].argsort(descending=index == 0)[:_SHOWN].tolist()
        pictures, set_name = [], Path(*Path(sets[index]["name"]).parts[-2:])
        for row in (row for row in order if bool(scores[index][row] > limit) == (index == 0)):
            path, name, label, digest = sets[index]["images"][row]
            nearest = run.classes[stored[f"class.{index}"][row]]
            captions = (
                (f"taken for {nearest}", f"from {set_name}")
                if index
                else (label or "", "" if nearest == label else f"nearest: {nearest}")
            )
            pictures.append(Picture(Sample(Path(path), name, label, digest), *captions))
        return pictures

    ood = {each["name"]: values for each, values in zip(sets[1:], scores[1:], strict=True)}
    in_turn = zip_longest(*map(mistakes, range(1, len(sets))))
    return Detection(
        evaluation,
        scorer,
        calibrated,
        flagged=[
            (each["name"], 100 * float((s > limit).double().mean())) for each, s in zip(sets, scores, strict=True)
        ],
        histogram=plots.histogram(scores[0], ood, scorer, limit),
        roc=plots.roc(scores[0], ood),
        slipped=[picture for turn in in_turn for picture in turn if picture][:_SHOWN],
        false_alarms=mistakes(0),
    )
