"""What follows from finished prototypes and their quality: class confidence (APEX, step 3), collisions and twins."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from numpy.typing import NDArray

from apexctl.embeddings import Array

if TYPE_CHECKING:
    from apexctl.method.settings import ScorerConstants

COLLISION_THRESHOLD = 0.01
MERGE_COSINE = 0.99


def confidence(quality: NDArray[Any], prototype_class: NDArray[Any], tau_q: float) -> NDArray[Any]:
    """Conf(c) = τ_q · log Σ_k exp(Q(p_k^c) / τ_q), for every class [C]."""
    total = np.full(prototype_class.max() + 1, -np.inf, quality.dtype)
    np.logaddexp.at(total, prototype_class, quality / tau_q)
    return tau_q * total


def gaps(prototypes: NDArray[Any], prototype_class: NDArray[Any]) -> NDArray[Any]:
    """The separation [M, M] of each pair of prototypes from different classes; infinite for any other, or a repeat."""
    return np.where(prototype_class[:, None] < prototype_class, (1 - prototypes @ prototypes.T).clip(0), np.inf)


def close_pairs(
    prototypes: NDArray[Any], prototype_class: NDArray[Any], threshold: float
) -> list[tuple[int, int, float]]:
    """Distinct pairs from different classes whose separation is under `threshold`, closest first."""
    gap = gaps(prototypes, prototype_class)
    first, second = np.nonzero(gap < threshold)
    pairs = zip(first.tolist(), second.tolist(), gap[first, second].tolist(), strict=True)
    return sorted(pairs, key=lambda pair: pair[2])


def closest_classes(prototypes: NDArray[Any], prototype_class: NDArray[Any], most: int) -> list[tuple[int, int, float]]:
    """The `most` pairs of classes whose nearest prototypes have the lowest separation, closest first."""
    starts = np.flatnonzero(np.diff(prototype_class, prepend=-1))
    gap = np.minimum.reduceat(np.minimum.reduceat(gaps(prototypes, prototype_class), starts), starts, axis=1)
    pairs = (divmod(int(place), len(gap)) for place in gap.argsort(axis=None, kind="stable")[:most])
    return [(first, second, float(gap[first, second])) for first, second in pairs if first < second]


def merged(prototypes: NDArray[Any], prototype_class: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each prototype [M] all but coincides with an earlier one of its class."""
    twins = (prototype_class[:, None] == prototype_class) & (prototypes @ prototypes.T > MERGE_COSINE)
    return np.asarray(np.tril(twins, -1).any(axis=1))


@dataclass(frozen=True)
class RatedPrototypes(Generic[Array]):
    """Final prototypes [M, D], with one value [M] for each, as arrays or as tensors on the CPU."""

    vectors: Array
    classes: Array
    samples: Array
    cohesion: Array
    separation: Array
    smoothed_cohesion: Array
    smoothed_separation: Array

    def terms(self, constants: "ScorerConstants") -> tuple[Array, Array]:
        """Q_C and Q_S, from the moving averages or from the exact pass."""
        if constants.quality == "moving-average":
            return self.smoothed_cohesion, self.smoothed_separation
        return self.cohesion, self.separation

    def quality(self, constants: "ScorerConstants") -> Array:
        """Q = Q_C + Q_S, or one of the two for the paper's study."""
        q_c, q_s = self.terms(constants)
        return {"both": q_c + q_s, "cohesion": q_c, "separation": q_s}[constants.quality_terms]

    def confidence(self, constants: "ScorerConstants") -> NDArray[Any]:
        return confidence(np.asarray(self.quality(constants)), np.asarray(self.classes), constants.tau_q)
