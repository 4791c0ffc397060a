"""The scorer for defects: an image is as strange as its hottest patches.

    S = mean of the 10 highest heats · max(1, distance of h to the nearest mode / reach)

The second factor is 1 for nearly every good image. It catches what no single patch shows, such as an empty fixture.
"""

from torch import Tensor

from apexctl.method.scorers.base import Evidence, Features, State

HOTTEST = 10  # 1% of the patches at 448 px
_USUAL, _MARGIN = 0.95, 3.0  # the reach is this many times this quantile of the training images' distances


def _distance(h: Tensor, modes: Tensor) -> Tensor:
    return 1 - (h @ modes.T).amax(dim=1)


def fit_hottest(evidence: Evidence) -> State:
    assert evidence.prototypes is not None
    modes = evidence.prototypes.vectors
    reach = _MARGIN * _distance(evidence.features.outputs, modes).quantile(_USUAL)
    return {"modes": modes, "reach": reach.clamp(min=1e-3)}


def score_hottest(state: State, features: Features) -> Tensor:
    assert features.heat is not None
    hottest = features.heat.topk(HOTTEST, dim=1).values.mean(dim=1)
    return hottest * (_distance(features.outputs, state["modes"]) / state["reach"]).clamp(min=1)
