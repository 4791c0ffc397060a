"""Our own scorer for pretrained backbones: the prototypes and the backbone must agree on one class.

    e_c = max_k (z · p_k^c) / Q_C(p_k^c)  +  mean r_c(readout)        S = −T · log Σ_c exp(e_c / T)

The first term is the cosine to a prototype, relative to what that prototype's own images reach, so that a
loose class is not penalised for its variety. The second is a kernel ridge regression from each of the backbone's
readouts to the class indicators; it falls to 0 away from the training images. Both are about 1 for a
typical member.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from apexctl.method.prototypes import prototype_slots
from apexctl.method.scorers.base import Evidence, Features, State

SHARPNESS, RIDGE, TEMPERATURE = 3.0, 0.3, 0.2
LANDMARKS = 4096
PRIOR_IMAGES = 5  # a prototype with few samples sits too close to them; its cohesion leans on the overall mean


def kernel(x: Tensor, landmarks: Tensor) -> Tensor:
    return (SHARPNESS * (x @ landmarks.mT - 1)).exp()


def _landmarks(labels: Tensor, most: int) -> Tensor:
    """Indices that take the classes in turn, so that a small class is never crowded out."""
    by_class, counts = labels.argsort(stable=True), labels.bincount()
    turn = torch.arange(len(labels)) - (counts.cumsum(0) - counts)[labels[by_class]]
    return by_class[turn.argsort(stable=True)[:most]]


def kernel_ridge(x: Tensor, labels: Tensor, most: int = LANDMARKS) -> tuple[Tensor, Tensor]:
    """Landmarks [L, D] and coefficients [L, C]. Exact up to `most` images, and by Nyström's method beyond."""
    classes, chosen = int(labels.max()) + 1, _landmarks(labels, most)
    landmarks = x[chosen].double()
    gram, identity = kernel(landmarks, landmarks), torch.eye(len(chosen), dtype=torch.float64)
    if len(x) <= most:
        system, targets = gram + RIDGE * identity, one_hot(labels[chosen], classes).double()
    else:
        system, targets = RIDGE * gram + 1e-6 * identity, gram.new_zeros(len(chosen), classes)
        for x_part, labels_part in zip(x.split(4096), labels.split(4096), strict=True):
            similarity = kernel(x_part.double(), landmarks)
            system.addmm_(similarity.T, similarity)
            targets.index_add_(1, labels_part, similarity.T)
    return x[chosen], torch.cholesky_solve(targets, torch.linalg.cholesky(system)).to(x.dtype)


def fit_fusion(evidence: Evidence) -> State:
    rated = evidence.prototypes
    assert rated is not None
    total = rated.samples * rated.cohesion
    cohesion = (total + PRIOR_IMAGES * total.sum() / rated.samples.sum()) / (rated.samples + PRIOR_IMAGES)
    slots = prototype_slots(rated.classes.bincount().tolist())
    ridges = [kernel_ridge(readout, evidence.labels) for readout in evidence.features.readouts.unbind(1)]
    landmarks, coefficients = map(torch.stack, zip(*ridges, strict=True))
    return {
        "prototypes": rated.vectors / cohesion.clamp(min=0.05)[:, None],
        "slots": torch.where(slots < 0, slots[:, :1], slots),
        "landmarks": landmarks,
        "coefficients": coefficients,
    }


def score_fusion(state: State, features: Features) -> Tensor:
    resemblance = (features.outputs @ state["prototypes"].T)[:, state["slots"]].amax(dim=2)
    votes = kernel(features.readouts.transpose(0, 1), state["landmarks"]) @ state["coefficients"]
    support = resemblance + votes.mean(dim=0)
    return -TEMPERATURE * (support / TEMPERATURE).logsumexp(dim=1)
