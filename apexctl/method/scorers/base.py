"""What a scorer learns from, and what it is given to score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from apexctl.method.quality import RatedPrototypes
from apexctl.method.settings import ScorerConstants

State = Mapping[str, Tensor]


class Features(NamedTuple):
    """What a model makes of some images; a row of each tensor is one image."""

    measured: Tensor
    """Unit features h or unit embeddings z, whichever the recipe's `score_on` names."""
    readouts: Tensor
    """The backbone's readouts [B, R, D] at unit length: h, and for a transformer the mean of its patch tokens."""
    inputs: Tensor
    """h as the head takes it."""
    outputs: Tensor
    """The head's output: z, or a classifier's logits."""
    unscaled: Tensor
    """`measured`, before it was brought to unit length."""
    heat: Tensor | None = None
    """In a run that judges patches, how unlike any good patch each one is [B, P]."""


@dataclass(frozen=True)
class Evidence:
    """The training images as a trained model sees them. `classifier` is a cross-entropy head's weight and bias."""

    features: Features
    labels: Tensor
    constants: ScorerConstants
    prototypes: RatedPrototypes | None = None
    classifier: tuple[Tensor, Tensor] | None = None


class Scorer(NamedTuple):
    """`fit` gives tensors that can be stored; `score` gives one value [B] per image, higher if more OOD."""

    fit: Callable[[Evidence], State]
    score: Callable[[State, Features], Tensor]
    needs: Literal["prototypes", "logits", "turns", "patches"] | None = None
    fewest_classes: int = 1
