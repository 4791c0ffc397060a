"""What taught images add to a run's score S, whichever scorer gave it.

    S' = S − known(x) · clamp(S − typical, 0, excess(x)) + Σ_view gain · max(0, unfamiliar(x) − floor) + recalled(x)

`unfamiliar` and `known` are kernel ridge regressions: 1 on the images taught as such, and 0 on all others. Both fade to
0 away from the lessons, so there the score stays as it was, and a kind of stranger that nobody has shown is still
caught. `floor` and `gain` come from the votes that ordinary images get without themselves, so the lessons spend only a
small part of the false-alarm rate, however near the ordinary images they lie. An image is excused no more than the
`excess` score that its known examples had, so a fault on a part of a newly taught tint still shows.

`recalled` is what an example still lacks for its own verdict. It falls to 0 halfway to the nearest image that is
ordinary or of the other verdict.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.scorers.base import State

SHARPNESS, RIDGE, STRENGTH = 2.0, 0.2, 0.7
MOST_ORDINARY = 1024  # with the lessons, these bound the cost of a verdict
_FLOOR, _RARE, _LEAST_SCALE = 0.75, 0.99, 0.02  # quantiles of the ordinary images' votes, and a vote
_FAINT, _SURE = 0.1, 0.5  # a `known` vote counts from the first, and fully at the second
_LEAST_REACH = 1e-3
_VIEWS = {"picture": ("h", "patch_mean"), "surface": ("texture", "centre", "layout")}
_UNFAMILIAR, _KNOWN, _EXCESS = range(3)


class Examples(NamedTuple):
    """Taught images, which are `unfamiliar` [L] or else known, with `scores` by a scorer that had not seen them."""

    embeddings: Embeddings[Tensor]
    unfamiliar: Tensor
    scores: Tensor


def _views(embeddings: Embeddings[Tensor]) -> Iterator[tuple[str, Tensor]]:
    """The ways in which images are compared, each by some unit vectors [N, R, D]."""
    named = embeddings.named()
    for view, names in _VIEWS.items():
        if parts := [named[name] for name in names if name in named]:
            yield view, normalize(torch.stack(parts, dim=1), dim=2)
    if embeddings.hottest_tokens is not None:
        yield "hot spot", normalize(embeddings.hottest_tokens.mean(dim=1, keepdim=True), dim=2)


def _centred(view: Tensor, centre: Tensor) -> Tensor:
    """Unit vectors [N, R · D]. Without their common part, a narrow folder's images differ as much as a varied one's."""
    return normalize(normalize(view - centre, dim=2).flatten(1), dim=1)


def _kernel(cosines: Tensor) -> Tensor:
    return (SHARPNESS * (cosines - 1)).exp()


def _fit_view(taught: Tensor, targets: Tensor, ordinary: Tensor, spread: Tensor) -> State:
    centre = ordinary.mean(dim=0)
    taught, ordinary = _centred(taught, centre), _centred(ordinary, centre)
    # Half are a fair sample, which sets the gain. The rest are those that are most easily taken for a lesson.
    fair, rest = ordinary[: MOST_ORDINARY // 2], ordinary[MOST_ORDINARY // 2 :]
    hard = rest[(rest @ taught.T).amax(dim=1).topk(min(len(rest), MOST_ORDINARY // 2)).indices]
    landmarks = torch.cat([fair, hard, taught])
    factor = torch.linalg.cholesky(_kernel(landmarks @ landmarks.T) + RIDGE * torch.eye(len(landmarks)))
    inverse = torch.cholesky_inverse(factor)
    coefficients = inverse[:, -len(taught) :] @ targets
    left_out = -(coefficients[:, _UNFAMILIAR] / inverse.diagonal())[: len(fair)]
    middle, floor, rare = left_out.quantile(torch.tensor([0.5, _FLOOR, _RARE]))
    gain = STRENGTH * spread / (rare - middle).clamp(min=_LEAST_SCALE)
    return {"centre": centre, "landmarks": landmarks, "coefficients": coefficients, "floor": floor, "gain": gain}


def fit_lessons(examples: Examples, ordinary: Embeddings[Tensor], calibration: Tensor) -> State:
    """The term that tells the examples from `ordinary` known images, which are in a random order.

    The untaught `calibration` scores give it its scale.
    """
    typical, high, highest = calibration.quantile(calibration.new_tensor([0.5, 0.95, 1]))
    unfamiliar, known, spread = examples.unfamiliar, (~examples.unfamiliar).float(), (high - typical).clamp(min=1e-6)
    targets = torch.stack([1 - known, known, known * (examples.scores - typical).clamp(min=0)], dim=1)
    state, taught = {"typical": typical}, dict(_views(examples.embeddings))
    for name, view in _views(ordinary):
        state |= {f"{name}.{key}": value for key, value in _fit_view(taught[name], targets, view, spread).items()}

    def distances(embeddings: Embeddings[Tensor]) -> Tensor:
        return _distances(_cosines(state, embeddings), len(unfamiliar))

    opposed = distances(examples.embeddings).masked_fill(unfamiliar == unfamiliar[:, None], torch.inf)
    reach = torch.cat([distances(ordinary), opposed]).amin(dim=0).clamp(min=_LEAST_REACH) / 2
    scores = _by_votes(examples.scores, state, _cosines(state, examples.embeddings))
    lacking = torch.where(unfamiliar, (highest + 2 * spread - scores).clamp(min=0), (typical - scores).clamp(max=0))
    return state | {"reach": reach, "lacking": lacking}


def _cosines(state: State, embeddings: Embeddings[Tensor]) -> dict[str, Tensor]:
    """With the landmarks of each view that the term has."""
    return {
        name: _centred(view, state[f"{name}.centre"]) @ state[f"{name}.landmarks"].T
        for name, view in _views(embeddings)
        if f"{name}.centre" in state
    }


def _distances(cosines: dict[str, Tensor], examples: int) -> Tensor:
    """To each example [N, L], in the view in which they differ most."""
    return 1 - reduce(torch.minimum, (each[:, -examples:] for each in cosines.values()))


def _by_votes(scores: Tensor, state: State, cosines: dict[str, Tensor]) -> Tensor:
    votes = {name: _kernel(each) @ state[f"{name}.coefficients"] for name, each in cosines.items()}
    known = votes["picture"][:, _KNOWN]
    excess = (votes["picture"][:, _EXCESS] / known.clamp(min=_FAINT)).clamp(min=0)
    share = ((known - _FAINT) / (_SURE - _FAINT)).clamp(min=0, max=1)
    scores = scores - share * (scores - state["typical"]).clamp(min=0).minimum(excess)
    for name, vote in votes.items():
        scores = scores + state[f"{name}.gain"] * (vote[:, _UNFAMILIAR] - state[f"{name}.floor"]).clamp(min=0)
    return scores


def with_lessons(scores: Tensor, state: State, embeddings: Embeddings[Tensor]) -> Tensor:
    """S' [N], for images whose untaught `scores` are S."""
    cosines = _cosines(state, embeddings)
    recalled = state["lacking"] * (1 - _distances(cosines, len(state["reach"])) / state["reach"]).clamp(min=0)
    return _by_votes(scores, state, cosines) + recalled.amax(dim=1).clamp(min=0) + recalled.amin(dim=1).clamp(max=0)
