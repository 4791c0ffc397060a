"""The paper's studies, and our own test of its claim, as data."""

from dataclasses import dataclass, field, replace

from apexctl.recipe import Settings


@dataclass(frozen=True)
class Variant:
    """`training` makes a run of its own; `scoring` only changes how a run is scored.

    It is compared with the variant that `against` names, or else with the first.
    """

    name: str
    scorer: str
    training: Settings = field(default_factory=dict)
    scoring: Settings = field(default_factory=dict)
    against: str | None = None


def _method(name: str, objective: str, scorer: str) -> Variant:
    return Variant(name, scorer, {"objective": objective})


# The paper compares K under plain Mahalanobis, so that PAOS cannot reward a count of prototypes.
def _fixed(k: int) -> Variant:
    return Variant(f"fixed {k}", "mahalanobis", {"objective": "apex", "strategy": "fixed", "k": k})


def _strategy(name: str) -> Variant:
    return Variant(name, "mahalanobis", {"objective": "apex", "strategy": name})


STUDIES = {
    "methods": [
        _method("PALM", "palm", "ssd"),
        _method("APEX", "apex", "paos"),
        _method("APM", "apex", "mahalanobis"),
        _method("PALM + Mahalanobis", "palm", "mahalanobis"),
        _method("PALM + PAOS", "palm", "paos"),
        _method("CIDER", "cider", "knn"),
        _method("CIDER + PAOS", "cider", "paos"),
        _method("SSD+", "supcon", "mahalanobis"),
        _method("kNN+", "supcon", "knn"),
        _method("VOS", "vos", "energy"),
        _method("NPOS", "npos", "knn"),
        _method("CSI", "csi", "turned-msp"),
        _method("dmpl-like", "dmpl-like", "clipped-knn"),
        _method("MSP", "cross-entropy", "msp"),
        _method("Energy", "cross-entropy", "energy"),
        _method("ODIN", "cross-entropy", "odin"),
        _method("ViM", "cross-entropy", "vim"),
    ],
    "k-strategy": [_fixed(6), *map(_strategy, ("random-uniform", "dirichlet-noise", "shuffle-bic", "bic"))],
    "fixed-k": [_strategy("bic"), *map(_fixed, (1, 2, 4, 6, 8))],
    "quality-terms": [
        Variant("none", "mahalanobis"),
        *(Variant(terms, "paos", scoring={"quality_terms": terms}) for terms in ("separation", "cohesion", "both")),
    ],
    "alpha": [Variant(f"alpha {a:g}", "paos", scoring={"alpha": a}) for a in (0, 0.1, 0.3, 0.5, 0.7, 1)],
    # One scorer for both, so that they differ in their training alone.
    "collisions": [_method("PALM", "palm", "paos"), _method("APEX", "apex", "paos")],
    # Three is the mean of the true counts.
    "modes": [
        replace(variant, name=f"{variant.name}, {scorer}", scorer=scorer, against=f"bic, {scorer}")
        for scorer in ("prototype", "paos")
        for variant in (_strategy("bic"), _strategy("shuffle-bic"), *map(_fixed, (1, 3, 10)))
    ],
}
