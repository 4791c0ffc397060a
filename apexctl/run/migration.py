"""Bringing the record of an earlier format up to the present one. No other file of a run has changed."""

from typing import Any

FORMAT = 2

# What format 1 did, before these were settings.
_BEFORE_FORMAT_2 = {"frame": "centre", "near_copies": False, "k_limit": None, "label_weight": 1.0, "int8": False}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The content of run.json, in the present format."""
    if document.get("format") == 1 and isinstance(document.get("recipe"), dict):
        recipe = _BEFORE_FORMAT_2 | document["recipe"]
        return document | {"format": 2, "recipe": recipe, "inherited": list(_BEFORE_FORMAT_2)}
    return document
