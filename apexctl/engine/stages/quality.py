"""The quality stage: a rating of each prototype and class. It needs only the run's prototypes."""

from dataclasses import dataclass
from pathlib import Path

from torch.nn.functional import normalize

from apexctl.errors import InputError
from apexctl.locations import run_folder
from apexctl.method.quality import RatedPrototypes, merged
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


def named_prototypes(folder: str | Path | None) -> tuple[Run, RatedPrototypes, list[tuple[str, int]]]:
    """The run, its prototypes, and each one's class name and index within the class."""
    run = Run.trained(run_folder(folder))
    rated = run.read_prototypes()
    if rated is None:
        raise InputError(
            f"The {run.recipe.objective} objective has no prototypes. Train with --set objective=apex, palm or cider."
        )
    counts = zip(run.classes, rated.classes.bincount().tolist(), strict=True)
    return run, rated, [(name, index) for name, k in counts for index in range(k)]


def quality(*, run: str | Path | None = None) -> Quality:
    """Each prototype's quality and each class's confidence, as PAOS uses them."""
    opened, rated, names = named_prototypes(run)
    recipe, twins = opened.recipe, merged(rated.vectors, rated.classes)
    remarks = ["unused" if not n else "merged" if twin else "" for n, twin in zip(rated.samples, twins, strict=True)]
    columns = (rated.samples, rated.terms(recipe)[0], rated.separation, rated.quality(recipe))
    rows = zip(names, *(column.tolist() for column in columns), remarks, _examples(opened, rated), strict=True)
    classes = zip(opened.classes, rated.classes.bincount().tolist(), rated.confidence(recipe).tolist(), strict=True)
    return Quality(
        [Prototype(*name, *values) for name, *values in rows],
        [ClassConfidence(*row) for row in classes],
        source=recipe.quality,
        unused=remarks.count("unused"),
        merged=remarks.count("merged"),
    )


def _examples(run: Run, rated: RatedPrototypes) -> list[str | None]:
    if len(run.classes) > 1:
        return [None] * len(rated.vectors)
    (readouts, _, trusted), samples = run.read_features(), run.read_splits().train
    cosine = (rated.vectors @ normalize(readouts[:, 0], dim=1).T).masked_fill(~trusted, -1)
    return [samples[index].name for index in cosine.argmax(dim=1)]
