"""Building the objective that a recipe names."""

from collections.abc import Sequence

from apexctl.method.objectives.apex import ApexLoss
from apexctl.method.objectives.base import Objective
from apexctl.method.objectives.cider import CiderLoss
from apexctl.method.objectives.cross_entropy import CrossEntropyLoss
from apexctl.method.objectives.palm import PalmLoss
from apexctl.method.objectives.supcon import SupConLoss
from apexctl.recipe import Recipe


def build_objective(recipe: Recipe, k: Sequence[int], dim: int) -> Objective:
    """`k` has an entry for each class. Only APEX uses the values."""
    match recipe.objective:
        case "apex":
            return ApexLoss(k, dim, **recipe.apex.model_dump(), beta=recipe.beta, update=recipe.update)
        case "palm":
            return PalmLoss(len(k), dim, **recipe.palm.model_dump(), beta=recipe.beta)
        case "cider":
            return CiderLoss(len(k), dim, **recipe.cider.model_dump(), beta=recipe.beta)
        case "supcon":
            return SupConLoss(**recipe.supcon.model_dump())
        case "cross-entropy":
            return CrossEntropyLoss()
