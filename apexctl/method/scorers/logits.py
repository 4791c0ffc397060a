"""Scorers for a classifier."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from apexctl.method.scorers.base import ScorerInput, State, TrainingData

ODIN_TEMPERATURE, ODIN_STEP = 1000.0, 0.0014


def fit_nothing(data: TrainingData) -> State:
    return {}


def score_msp(state: State, features: ScorerInput) -> Tensor:
    """Hendrycks and Gimpel, arXiv 1610.02136: 1 − the highest softmax probability.

    Summing the other probabilities keeps confident images apart, where a subtraction would round to 0.
    """
    return features.outputs.softmax(dim=1).sort(dim=1).values[:, :-1].sum(dim=1)


def score_energy(state: State, features: ScorerInput) -> Tensor:
    """Liu et al., arXiv 2010.03759: −log Σ_c exp(logit_c)."""
    return -features.outputs.logsumexp(dim=1)


def fit_vim(data: TrainingData) -> State:
    """Wang et al., arXiv 2203.10807: energy plus the scaled residual outside the principal half of the space."""
    assert data.classifier is not None
    weight, bias = (tensor.double() for tensor in data.classifier)
    # Softmax training leaves the rows of the weight summing to nearly 0; that direction is rounding, not signal.
    origin = -torch.linalg.pinv(weight, rtol=max(weight.shape) * torch.finfo(torch.float32).eps) @ bias
    centred = data.features.inputs.double() - origin
    dim = centred.shape[1]
    minor_axes = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, : dim - dim // 2]
    scale = data.features.outputs.amax(dim=1).mean() / (centred @ minor_axes).norm(dim=1).mean().clamp(min=1e-6)
    return {"origin": origin.float(), "axes": minor_axes.float(), "scale": scale.float()}


def score_vim(state: State, features: ScorerInput) -> Tensor:
    residual = ((features.inputs - state["origin"]) @ state["axes"]).norm(dim=1)
    return state["scale"] * residual + score_energy(state, features)


def odin_inputs(classify: Callable[[Tensor], Tensor], x: Tensor, std: Tensor) -> Tensor:
    """Liang et al., arXiv 1706.02690: normalised images, nudged towards the class that they are given."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        logits = classify(x) / ODIN_TEMPERATURE
        (gradient,) = torch.autograd.grad(cross_entropy(logits, logits.argmax(dim=1), reduction="sum"), x)
    return x.detach() - ODIN_STEP * gradient.sign() / std


def score_odin(state: State, features: ScorerInput) -> Tensor:
    """Falls as the highest softmax probability at ODIN's temperature rises, on the scale of the logits.

    `features` must come from `odin_inputs`.
    """
    log_p = (features.outputs.double() / ODIN_TEMPERATURE).log_softmax(dim=1)
    return (-ODIN_TEMPERATURE * (log_p.amax(dim=1) + math.log(log_p.shape[1]))).float()
