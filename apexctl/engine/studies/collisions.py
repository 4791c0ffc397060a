"""The collisions study: how close the classes' prototypes come, from the first epoch to the last."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from apexctl.engine.training.checkpoints import Row
from apexctl.errors import some
from apexctl.method.ratings import RatedPrototypes, closest_classes
from apexctl.recipe import Recipe

LONG_RECIPE = "frozen-long"
_PAPERS_STEPS = 500 * (50_000 // 512)
_CONSTANTS = {"batch_size", "optimizer", "learning_rate", "warmup", "weight_decay", "head", "embedding_dim"}
_CONSTANTS |= {"hidden_dim", "beta", "update", "prototype_start", "apex", "palm"}
_POINTS, _PAIRS = 200, 3


@dataclass(frozen=True)
class ClassPair:
    class_a: str
    class_b: str
    separation: float


@dataclass(frozen=True)
class History:
    """One run's lowest separation and colliding prototypes at some `steps`, and the classes that end closest."""

    seed: int
    steps: list[int]
    min_separation: list[float]
    collisions: list[int]
    closest: list[ClassPair]


def history(seed: int, log: Sequence[Row], rated: RatedPrototypes[NDArray[Any]], classes: Sequence[str]) -> History:
    """From the run's log, which has a row for each epoch."""
    rows, pairs = thinned(log), closest_classes(rated.vectors, rated.classes, _PAIRS)
    return History(
        seed,
        [int(row["step"]) for row in rows],
        [row["min_separation"] for row in rows],
        [int(row["collisions"]) for row in rows],
        [ClassPair(classes[first], classes[second], gap) for first, second, gap in pairs],
    )


def thinned(log: Sequence[Row]) -> list[Row]:
    """A few hundred rows, evenly spread over the logarithm of the step, with every stretch's worst and the last."""
    stretches: dict[int, list[Row]] = {}
    for index, row in enumerate(log, 1):
        stretches.setdefault(int(_POINTS * math.log(index) / math.log(len(log) + 1)), []).append(row)
    kept = [log[-1]]
    for rows in stretches.values():
        kept += [min(rows, key=lambda row: row["min_separation"]), max(rows, key=lambda row: row["collisions"])]
    return sorted({row["step"]: row for row in kept}.values(), key=lambda row: row["step"])


def extremes(log: Sequence[Row]) -> Mapping[str, float]:
    """The worst that the end of any epoch saw."""
    return {
        "min_separation_ever": min(row["min_separation"] for row in log),
        "collisions_ever": max(row["collisions"] for row in log),
    }


def departures_in_training(recipe: Recipe, steps: int) -> list[str]:
    """How the runs differ from those in which the paper counted its collisions. The defaults are the paper's."""
    paper = Recipe().essentials()
    changed = [
        f"{key}={value}"
        for key, value in recipe.essentials().items()
        if key.split(".")[0] in _CONSTANTS and value != paper[key]
    ]
    found = ["the backbone is frozen"] if recipe.frozen else []
    if changed:
        found.append(f"its constants were changed ({some(changed)})")
    if steps < _PAPERS_STEPS:
        found.append(f"a run took {steps:,} steps, where the paper's take {_PAPERS_STEPS:,}")
    return found
