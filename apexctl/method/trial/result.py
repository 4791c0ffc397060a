"""What a trial found. A run records it, and reading it needs no torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

BASE = "base"
"""Among a trial's candidates, fusion's own score from the last layer. The others are named as their embeddings are."""

LeftOut = Literal["classes", "modes"]

_IN_WORDS = {
    BASE: "what the picture shows",
    "h": "how typical that is of a class",
    "texture": "its texture",
    "centre": "the shapes at its centre",
    "layout": "where things are in it",
}


@dataclass(frozen=True)
class Candidate:
    """A score, with its `auroc` by itself. The shares add up to 1; `weight` is the factor that gives this one."""

    name: str
    auroc: float
    share: float
    weight: float


@dataclass(frozen=True)
class Trial:
    """AUROCs are in percent, for held-out known images against those `left_out`. Its own is that of the chosen mix."""

    left_out: LeftOut
    auroc: float
    candidates: list[Candidate]

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(record["left_out"], record["auroc"], [Candidate(**each) for each in record["candidates"]])

    @property
    def weights(self) -> dict[str, float]:
        """For each embedding that was chosen, the factor on its log distance. The base's is 1."""
        return {each.name: each.weight for each in self.candidates if each.share and each.name != BASE}

    def sentence(self) -> str:
        """What was chosen, for a user."""
        trial = f"Tried on {'classes' if self.left_out == 'classes' else 'clusters of images'} that were left out"
        if not self.weights:
            return f"{trial}, nothing did better than going by {_IN_WORDS[BASE]}."
        chosen = sorted((each for each in self.candidates if each.share), key=lambda each: -each.share)
        *most, last = (f"{_IN_WORDS[each.name]} ({each.share:.0%})" for each in chosen)
        return f"{trial}, it chose to go by {', '.join(most)} and {last}."
