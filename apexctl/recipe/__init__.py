"""Recipes: every setting of a run, read from TOML and checked before any work starts."""

from apexctl.recipe.checked import DEFAULT_ENCODER, Recipe, Settings, descriptions, flatten, implied, validate
from apexctl.recipe.reading import PAPER_RECIPES, load_recipe, parse_assignments
from apexctl.recipe.settings import KSettings, ScoringSettings

__all__ = [
    "DEFAULT_ENCODER",
    "PAPER_RECIPES",
    "KSettings",
    "Recipe",
    "ScoringSettings",
    "Settings",
    "descriptions",
    "flatten",
    "implied",
    "load_recipe",
    "parse_assignments",
    "validate",
]
