"""Scorers that measure how far an image lies from the training images."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.errors import InputError
from apexctl.method.gaussians import Gaussians, fit_gaussians, mahalanobis
from apexctl.method.scorers.base import ScorerInput, State, TrainingData
from apexctl.method.settings import ScorerConstants

UNCLIPPED = 0.9
_USUAL_NEIGHBOUR, _OF_A_CLASS, _OF_THE_BANK = 50, 0.25, 0.02


def _gaussians(state: State, prefix: str = "") -> Gaussians:
    return Gaussians(*(state[prefix + name] for name in Gaussians._fields))


def fit_mahalanobis(data: TrainingData) -> State:
    """Lee et al., arXiv 1807.03888: S = min_c (h − μ_c)ᵀ Σ⁻¹ (h − μ_c)."""
    constants = data.constants
    return fit_gaussians(data.features.measured, data.labels, constants.covariance, constants.shrinkage)._asdict()


def fit_ssd(data: TrainingData) -> State:
    """Sehwag et al., arXiv 2103.12051: the Mahalanobis distance to one Gaussian over all classes."""
    one_class = torch.zeros_like(data.labels)
    return fit_gaussians(data.features.measured, one_class, shrink=data.constants.shrinkage)._asdict()


def score_mahalanobis(state: State, features: ScorerInput) -> Tensor:
    return mahalanobis(features.measured, _gaussians(state))


def fit_paos(data: TrainingData) -> State:
    """APEX, step 4: S = min_c (h − μ_c)ᵀ Σ⁻¹ (h − μ_c) / (1 + α · Conf(c))."""
    assert data.prototypes is not None
    alpha, confidence = data.constants.alpha, torch.from_numpy(data.prototypes.confidence(data.constants))
    divisor = 1 + alpha * confidence
    if (divisor <= 0).any():
        worst = float(confidence[divisor.argmin()])
        raise InputError(
            f"With alpha {alpha:g}, 1 + alpha * confidence is not positive for a class whose confidence is "
            f"{worst:.3f}. Choose an alpha {'above' if worst > 0 else 'below'} {-1 / worst:.3f}."
        )
    return {**fit_mahalanobis(data), "confidence": confidence, "divisor": divisor}


def score_paos(state: State, features: ScorerInput) -> Tensor:
    return mahalanobis(features.measured, _gaussians(state), state["divisor"])


def fit_rmd(data: TrainingData) -> State:
    """Ren et al., arXiv 2106.09022: the class distance minus the distance to one Gaussian over all classes."""
    return {**fit_mahalanobis(data), **{f"background_{name}": t for name, t in fit_ssd(data).items()}}


def score_rmd(state: State, features: ScorerInput) -> Tensor:
    return score_mahalanobis(state, features) - mahalanobis(features.measured, _gaussians(state, "background_"))


def knn_neighbour(labels: Tensor, constants: ScorerConstants) -> int:
    """k for these training images. Past a class's size, it would measure the way to the next class."""
    if constants.knn_k != "auto":
        return min(constants.knn_k, len(labels))
    smallest = int(labels.unique(return_counts=True)[1].min())
    return max(1, int(min(_USUAL_NEIGHBOUR, _OF_A_CLASS * smallest, _OF_THE_BANK * len(labels))))


def fit_knn(data: TrainingData) -> State:
    """Sun et al., arXiv 2204.06507: the distance to the k-th nearest training image, at unit length."""
    bank = data.features.measured
    # k is held as a shape, which an exported graph can treat as a constant.
    return {"bank": bank, "ranks": torch.arange(knn_neighbour(data.labels, data.constants))}


def score_knn(state: State, features: ScorerInput) -> Tensor:
    bank = state["bank"]
    kth = (features.measured @ bank.T).topk(len(state["ranks"]), dim=1).indices[:, -1]
    return (features.measured - bank[kth]).norm(dim=1)


def _clipped(features: ScorerInput, bound: Tensor) -> ScorerInput:
    return features._replace(measured=normalize(features.unscaled.clamp(-bound, bound), dim=1))


def fit_clipped_knn(data: TrainingData) -> State:
    """knn, once every entry is limited to the size that 90% of the training images' entries stay within."""
    sizes = data.features.unscaled.abs().flatten()
    bound = sizes.kthvalue(math.ceil(UNCLIPPED * len(sizes))).values
    bound = torch.where(bound > 0, bound, sizes.max())  # features so sparse would be clipped to nothing
    return {**fit_knn(replace(data, features=_clipped(data.features, bound))), "bound": bound}


def score_clipped_knn(state: State, features: ScorerInput) -> Tensor:
    return score_knn(state, _clipped(features, state["bound"]))


def fit_prototype(data: TrainingData) -> State:
    """S = 1 − max_k z · p_k. It reads the prototypes and nothing else, so it shows what their number does."""
    assert data.prototypes is not None
    return {"prototypes": data.prototypes.vectors}


def score_prototype(state: State, features: ScorerInput) -> Tensor:
    return 1 - (features.outputs @ state["prototypes"].T).amax(dim=1)
