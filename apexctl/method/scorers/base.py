"""What a scorer learns from, and what it is given to score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch import Tensor

from apexctl.embeddings import Embeddings
from apexctl.method.ratings import RatedPrototypes
from apexctl.method.settings import ScorerConstants

State = Mapping[str, Tensor]


class ScorerInput(NamedTuple):
    """What a model makes of some images; a row of each tensor is one image."""

    measured: Tensor
    """Unit features h or unit embeddings z, whichever the recipe's `score_on` names."""
    embeddings: Embeddings[Tensor]
    """As the encoder gave them."""
    inputs: Tensor
    """h as the head takes it."""
    outputs: Tensor
    """The head's output: z, or a classifier's logits."""
    unscaled: Tensor
    """`measured`, before it was brought to unit length."""


@dataclass(frozen=True)
class TrainingData:
    """The training images as a trained model sees them. `classifier` is a cross-entropy head's weight and bias."""

    features: ScorerInput
    labels: Tensor
    constants: ScorerConstants
    prototypes: RatedPrototypes[Tensor] | None = None
    classifier: tuple[Tensor, Tensor] | None = None
    weights: Mapping[str, float] = field(default_factory=dict)
    """What the run's trial gave each embedding."""


class Scorer(NamedTuple):
    """`fit` gives tensors that can be stored; `score` gives one value [B] per image, higher if more OOD.

    `score` becomes the run's scorer graph, so no shape or branch in it may depend on an image's values.
    """

    fit: Callable[[TrainingData], State]
    score: Callable[[State, ScorerInput], Tensor]
    needs: Literal["prototypes", "logits", "turns", "patches"] | None = None
    fewest_classes: int = 1
