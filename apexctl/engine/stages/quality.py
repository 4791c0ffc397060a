"""The quality stage: a rating of each prototype and class. It needs only the run's prototypes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apexctl.errors import InputError
from apexctl.locations import run_folder
from apexctl.method.ratings import RatedPrototypes, merged
from apexctl.run.record import Run


@dataclass(frozen=True)
class Prototype:
    """`index` counts within the class. `remark` is "unused", "merged" or empty.

    `example` names the nearest training image, in a run of one class, whose modes have no other name.
    """

    class_: str
    index: int
    samples: int
    cohesion: float
    separation: float
    quality: float
    remark: str
    example: str | None


@dataclass(frozen=True)
class ClassConfidence:
    class_: str
    k: int
    confidence: float


@dataclass(frozen=True)
class Quality:
    """`source` says which quality scoring uses: "moving-average" or "exact"."""

    prototypes: list[Prototype]
    classes: list[ClassConfidence]
    source: str
    unused: int
    merged: int


def named_prototypes(folder: str | Path | None) -> tuple[Run, RatedPrototypes[NDArray[Any]], list[tuple[str, int]]]:
    """The run, its prototypes, and each one's class name and index within the class."""
    run = Run.trained(run_folder(folder))
    rated = run.read_prototypes()
    if rated is None:
        raise InputError(
            f"The {run.settings.objective} objective has no prototypes. Train with --set objective=apex, palm or cider."
        )
    counts = zip(run.classes, np.bincount(rated.classes).tolist(), strict=True)
    return run, rated, [(name, index) for name, k in counts for index in range(k)]


def quality(*, run: str | Path | None = None) -> Quality:
    """Each prototype's quality and each class's confidence, as PAOS uses them.

    weakest = min(apexctl.quality().classes, key=lambda each: each.confidence)
    """
    opened, rated, names = named_prototypes(run)
    recipe, twins = opened.settings, merged(rated.vectors, rated.classes)
    remarks = ["unused" if not n else "merged" if twin else "" for n, twin in zip(rated.samples, twins, strict=True)]
    columns = (rated.samples, rated.terms(recipe)[0], rated.separation, rated.quality(recipe))
    rows = zip(names, *(column.tolist() for column in columns), remarks, _examples(opened, rated), strict=True)
    classes = zip(opened.classes, np.bincount(rated.classes).tolist(), rated.confidence(recipe).tolist(), strict=True)
    return Quality(
        [Prototype(*name, *values) for name, *values in rows],
        [ClassConfidence(*row) for row in classes],
        source=recipe.quality,
        unused=remarks.count("unused"),
        merged=remarks.count("merged"),
    )


def _examples(run: Run, rated: RatedPrototypes[NDArray[Any]]) -> list[str | None]:
    if run.has_classes:
        return [None] * len(rated.vectors)
    (embeddings, _, trusted), samples = run.read_features(), run.read_splits().train
    cosine = rated.vectors @ embeddings.h.T / np.linalg.norm(embeddings.h, axis=1).clip(1e-12)
    return [samples[index].name for index in np.where(trusted, cosine, -1).argmax(axis=1)]
