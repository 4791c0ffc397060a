"""The quality and collisions stages. They need only the run's prototypes."""

from dataclasses import dataclass
from pathlib import Path

from apexctl.errors import InputError
from apexctl.locations import run_folder
from apexctl.method.quality import COLLISION_THRESHOLD, RatedPrototypes, close_pairs, merged, separation
from apexctl.run import Run


@dataclass(frozen=True)
class Prototype:
    """`index` counts within the class. `remark` is "unused", "merged" or empty."""

    class_: str
    index: int
    samples: int
    cohesion: float
    separation: float
    quality: float
    remark: str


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


@dataclass(frozen=True)
class Pair:
    class_a: str
    index_a: int
    class_b: str
    index_b: int
    separation: float


@dataclass(frozen=True)
class Collisions:
    threshold: float
    prototypes: int
    colliding_prototypes: int
    percent: float
    min_separation: float
    closest_classes: tuple[str, str]
    pairs: list[Pair]


def _open(folder: str | Path | None) -> tuple[Run, RatedPrototypes, list[tuple[str, int]]]:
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
    opened, rated, names = _open(run)
    recipe, twins = opened.recipe, merged(rated.vectors, rated.classes)
    remarks = ["unused" if not n else "merged" if twin else "" for n, twin in zip(rated.samples, twins, strict=True)]
    columns = (rated.samples, rated.terms(recipe)[0], rated.separation, rated.quality(recipe))
    rows = zip(names, *(column.tolist() for column in columns), remarks, strict=True)
    classes = zip(opened.classes, rated.classes.bincount().tolist(), rated.confidence(recipe).tolist(), strict=True)
    return Quality(
        [Prototype(*name, *values) for name, *values in rows],
        [ClassConfidence(*row) for row in classes],
        source=recipe.quality,
        unused=remarks.count("unused"),
        merged=remarks.count("merged"),
    )


def collisions(threshold: float = COLLISION_THRESHOLD, *, run: str | Path | None = None) -> Collisions:
    """The prototypes whose separation is under `threshold`, and the distinct pairs that they form."""
    if not 0 <= threshold <= 2:
        raise InputError(f"The threshold is {threshold:g}; separation lies between 0 and 2. The paper uses 0.01.")
    _, rated, names = _open(run)
    pairs = close_pairs(rated.vectors, rated.classes, threshold)
    colliding = len({prototype for first, second, _ in pairs for prototype in (first, second)})
    q_s, rival = separation(rated.vectors, rated.classes)
    worst = int(q_s.argmin())
    return Collisions(
        threshold,
        prototypes=len(names),
        colliding_prototypes=colliding,
        percent=100 * colliding / len(names),
        min_separation=float(q_s[worst]),
        closest_classes=(names[worst][0], names[rival[worst]][0]),
        pairs=[Pair(*names[first], *names[second], gap) for first, second, gap in pairs],
    )
