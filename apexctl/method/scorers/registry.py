"""The scorers by name, and which of them fit a run."""

from collections.abc import Iterable

from apexctl.errors import InputError
from apexctl.method.scorers import distance, fusion, logits
from apexctl.method.scorers.base import Scorer
from apexctl.recipe import Recipe

SCORERS = {
    "fusion": Scorer(fusion.fit_fusion, fusion.score_fusion, needs="prototypes"),
    "paos": Scorer(distance.fit_paos, distance.score_paos, needs="prototypes"),
    "mahalanobis": Scorer(distance.fit_mahalanobis, distance.score_mahalanobis),
    "rmd": Scorer(distance.fit_rmd, distance.score_rmd),
    "knn": Scorer(distance.fit_knn, distance.score_knn),
    "ssd": Scorer(distance.fit_ssd, distance.score_mahalanobis),
    "msp": Scorer(logits.fit_nothing, logits.score_msp, needs="logits"),
    "energy": Scorer(logits.fit_nothing, logits.score_energy, needs="logits"),
    "odin": Scorer(logits.fit_nothing, logits.score_odin, needs="logits"),
    "vim": Scorer(logits.fit_vim, logits.score_vim, needs="logits"),
}
# What each objective's model offers to a scorer, and the scorer of its paper.
_OBJECTIVES = {
    "apex": ("prototypes", "paos"),
    "palm": ("prototypes", "ssd"),
    "cider": ("prototypes", "knn"),
    "supcon": (None, "knn"),
    "cross-entropy": ("logits", "energy"),
}


def fitting_scorers(recipe: Recipe) -> list[str]:
    offered, _ = _OBJECTIVES[recipe.objective]
    return [name for name, scorer in SCORERS.items() if scorer.needs in (None, offered)]


def default_scorer(recipe: Recipe) -> str:
    """The recipe's scorer; or the objective's own, if the recipe names none or one that does not fit."""
    return str(recipe.scorer if recipe.scorer in fitting_scorers(recipe) else _OBJECTIVES[recipe.objective][1])


def check_scorers(names: Iterable[str], recipe: Recipe) -> None:
    fitting = fitting_scorers(recipe)
    for name in names:
        if name not in fitting:
            why = f'There is no scorer "{name}"'
            if name in SCORERS:
                why = f"{name} needs {SCORERS[name].needs}, which the {recipe.objective} objective does not give"
            raise InputError(f"{why}. These fit the run: {', '.join(fitting)}.")
