"""Scorers that measure how far an image lies from the training images."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.errors import InputError
from apexctl.method.gaussians import Gaussians, fit_gaussians, mahalanobis
from apexctl.method.scorers.base import Evidence, Features, State

UNCLIPPED = 0.9


def _gaussians(state: State, prefix: str = "") -> Gaussians:
    return Gaussians(*(state[prefix + name] for name in Gaussians._fields))


def fit_mahalanobis(evidence: Evidence) -> State:
    """Lee et al., arXiv 1807.03888: S = min_c (h − μ_c)ᵀ Σ⁻¹ (h − μ_c)."""
    constants = evidence.constants
    return fit_gaussians(
        evidence.features.measured, evidence.labels, constants.covariance, constants.shrinkage
    )._asdict()


def fit_ssd(evidence: Evidence) -> State:
    """Sehwag et al., arXiv 2103.12051: the Mahalanobis distance to one Gaussian over all classes."""
    one_class = torch.zeros_like(evidence.labels)
    return fit_gaussians(evidence.features.measured, one_class, shrink=evidence.constants.shrinkage)._asdict()


def score_mahalanobis(state: State, features: Features) -> Tensor:
    return mahalanobis(features.measured, _gaussians(state))


def fit_paos(evidence: Evidence) -> State:
    """APEX, step 4: S = min_c (h − μ_c)ᵀ Σ⁻¹ (h − μ_c) / (1 + α · Conf(c))."""
    assert evidence.prototypes is not None
    alpha, confidence = evidence.constants.alpha, evidence.prototypes.confidence(evidence.constants)
    divisor = 1 + alpha * confidence
    if (divisor <= 0).any():
        worst = float(confidence[divisor.argmin()])
        raise InputError(
            f"With alpha {alpha:g}, 1 + alpha * confidence is not positive for a class whose confidence is "
            f"{worst:.3f}. Choose an alpha {'above' if worst > 0 else 'below'} {-1 / worst:.3f}."
        )
    return {**fit_mahalanobis(evidence), "confidence": confidence, "divisor": divisor}


def score_paos(state: State, features: Features) -> Tensor:
    return mahalanobis(features.measured, _gaussians(state), state["divisor"])


def fit_rmd(evidence: Evidence) -> State:
    """Ren et al., arXiv 2106.09022: the class distance minus the distance to one Gaussian over all classes."""
    return {**fit_mahalanobis(evidence), **{f"background_{name}": t for name, t in fit_ssd(evidence).items()}}


def score_rmd(state: State, features: Features) -> Tensor:
    return score_mahalanobis(state, features) - mahalanobis(features.measured, _gaussians(state, "background_"))


def fit_knn(evidence: Evidence) -> State:
    """Sun et al., arXiv 2204.06507: the distance to the k-th nearest training image, at unit length."""
    bank = evidence.features.measured
    # k is held as a shape, which an exported graph can treat as a constant.
    return {"bank": bank, "ranks": torch.arange(min(evidence.constants.knn_k, len(bank)))}


def score_knn(state: State, features: Features) -> Tensor:
    bank = state["bank"]
    kth = (features.measured @ bank.T).topk(len(state["ranks"]), dim=1).indices[:, -1]
    return (features.measured - bank[kth]).norm(dim=1)


def _clipped(features: Features, bound: Tensor) -> Features:
    return features._replace(measured=normalize(features.unscaled.clamp(-bound, bound), dim=1))


def fit_clipped_knn(evidence: Evidence) -> State:
    """knn, once every entry is limited to the size that 90% of the training images' entries stay within."""
    sizes = evidence.features.unscaled.abs().flatten()
    bound = sizes.kthvalue(math.ceil(UNCLIPPED * len(sizes))).values
    bound = torch.where(bound > 0, bound, sizes.max())  # features so sparse would be clipped to nothing
    return {**fit_knn(replace(evidence, features=_clipped(evidence.features, bound))), "bound": bound}


def score_clipped_knn(state: State, features: Features) -> Tensor:
    return score_knn(state, _clipped(features, state["bound"]))


def fit_prototype(evidence: Evidence) -> State:
    """S = 1 − max_k z · p_k. It reads the prototypes and nothing else, so it shows what their number does."""
    assert evidence.prototypes is not None
    return {"prototypes": evidence.prototypes.vectors}


def score_prototype(state: State, features: Features) -> Tensor:
    return 1 - (features.outputs @ state["prototypes"].T).amax(dim=1)
