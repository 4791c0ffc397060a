"""The collisions stage: prototypes that lie too close to another class's."""

from dataclasses import dataclass
from pathlib import Path

from apexctl.engine.stages.quality import named_prototypes
from apexctl.errors import InputError
from apexctl.method.ratings import COLLISION_THRESHOLD, close_pairs, gaps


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


def collisions(threshold: float = COLLISION_THRESHOLD, *, run: str | Path | None = None) -> Collisions:
    """The prototypes whose separation is under `threshold`, and the distinct pairs that they form.

    pairs = apexctl.collisions(0.01).pairs
    """
    if not 0 <= threshold <= 2:
        raise InputError(f"The threshold is {threshold:g}; separation lies between 0 and 2. The paper uses 0.01.")
    opened, rated, names = named_prototypes(run)
    if not opened.has_classes:
        raise InputError("Collisions are between two classes, and this run has one. `apexctl quality` rates its modes.")
    pairs = close_pairs(rated.vectors, rated.classes, threshold)
    colliding = len({prototype for first, second, _ in pairs for prototype in (first, second)})
    gap = gaps(rated.vectors, rated.classes)
    worst, rival = divmod(int(gap.argmin()), len(gap))
    return Collisions(
        threshold,
        prototypes=len(names),
        colliding_prototypes=colliding,
        percent=100 * colliding / len(names),
        min_separation=float(gap[worst, rival]),
        closest_classes=(names[worst][0], names[rival][0]),
        pairs=[Pair(*names[first], *names[second], gap) for first, second, gap in pairs],
    )
