"""The scorer for defects: an image is as strange as its hottest patches.

    S = mean of the few highest heats · max(1, distance of h to the nearest mode / radius)

The second factor is 1 for nearly every good image. It catches what no single patch shows, such as an empty fixture.
"""

from torch import Tensor

from apexctl.method.scorers.base import ScorerInput, State, TrainingData

_USUAL, _MARGIN = 0.95, 3.0  # the radius is this many times this quantile of the training images' distances


def _distance(h: Tensor, modes: Tensor) -> Tensor:
    return 1 - (h @ modes.T).amax(dim=1)


def fit_hottest(data: TrainingData) -> State:
    assert data.prototypes is not None
    modes = data.prototypes.vectors
    radius = _MARGIN * _distance(data.features.outputs, modes).quantile(_USUAL)
    return {"modes": modes, "reach": radius.clamp(min=1e-3)}  # as released runs call it


def score_hottest(state: State, features: ScorerInput) -> Tensor:
    assert features.embeddings.hottest is not None
    hottest = features.embeddings.hottest.mean(dim=1)
    return hottest * (_distance(features.outputs, state["modes"]) / state["reach"]).clamp(min=1)
