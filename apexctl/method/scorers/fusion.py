"""Our own scorer for pretrained backbones. It asks the labels, the modes and the neighbours, as each deserves.

    S = −w · T log Σ_c exp(e_c / T)  −  (1 − w) · (mean over scales of max_m r_m  +  neighbours)  +  Σ_v a_v log d_v
    e_c = max_k (z · p_k^c) / Q_C(p_k^c)  +  r_c

r is a kernel ridge regression from the backbone's readouts onto a class c or a mode m. e_c asks it to agree with the
prototypes on one class; dividing by cohesion spares a loose class a penalty for its variety. That works where a class
is one kind of thing. Where it is many, or there are no labels, w falls to 0 and modes take the classes' place.

That is the base. d_v is the Mahalanobis distance in an embedding v, and a trial on the training images gives each a_v.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.clusters import modes
from apexctl.method.gaussians import Gaussians, fit_gaussians, mahalanobis
from apexctl.method.neighbours import discounts, label_weight
from apexctl.method.prototypes import prototype_slots
from apexctl.method.scorers.base import ScorerInput, State, TrainingData
from apexctl.method.scorers.ridge import in_turn, kernel, kernel_ridge
from apexctl.method.settings import ScorerConstants

TEMPERATURE = 0.2
PRIOR_IMAGES = 5  # a prototype with few samples sits too close to them; its cohesion leans on the overall mean
SCALES = (1.0, 1.4, 2.0, 2.8, 4.0)  # times `mode_size`: no one count of modes is right, so all are asked
MOST_MODES, MOST_NEIGHBOURS = 400, 10_000  # these bound the cost of a verdict
NEAREST, READOUT_WEIGHTS = 3, (2.0, 1.0)


def weight_of_labels(h: Tensor, labels: Tensor, constants: ScorerConstants) -> float:
    """w, for unit features. One class says nothing, whatever the recipe asks for."""
    asked = constants.label_weight
    return label_weight(h, labels) if asked == "auto" or labels.max() == 0 else asked


def _unit_embeddings(features: ScorerInput) -> Tensor:
    """[B, R, D]: h, and the mean patch token if there is one."""
    h, patch_mean = features.embeddings.h, features.embeddings.patch_mean
    return normalize(torch.stack([h] if patch_mean is None else [h, patch_mean], dim=1), dim=2)


def _slots(counts: list[int]) -> Tensor:
    """Consecutive runs of indices as rows, each filled up with its first."""
    slots = prototype_slots(counts)
    return torch.where(slots < 0, slots[:, :1], slots)


def fit_fusion(data: TrainingData) -> State:
    state = dict(fit_base(data))
    for name, weight in data.weights.items():
        state |= fit_distance(data.features.embeddings, data.labels, name) | {f"{name}.weight": torch.tensor(weight)}
    return state


def score_fusion(state: State, features: ScorerInput) -> Tensor:
    score = score_base(state, features)
    for name in features.embeddings.named():
        if f"{name}.weight" in state:
            score = score + state[f"{name}.weight"] * log_distance(state, features.embeddings, name)
    return score


def fit_distance(embeddings: Embeddings[Tensor], labels: Tensor, name: str) -> dict[str, Tensor]:
    """The classes' Gaussians in the embedding of this name."""
    gaussians = fit_gaussians(normalize(embeddings.named()[name], dim=1), labels)
    return {f"{name}.{field}": tensor for field, tensor in gaussians._asdict().items()}


def log_distance(state: State, embeddings: Embeddings[Tensor], name: str) -> Tensor:
    """log d_v. The distance itself has so long a tail that a few known images would set the threshold."""
    gaussians = Gaussians(*(state[f"{name}.{field}"] for field in Gaussians._fields))
    return mahalanobis(normalize(embeddings.named()[name], dim=1), gaussians).clamp(min=1e-6).log()


def fit_base(data: TrainingData) -> State:
    rated, readouts, labels = data.prototypes, _unit_embeddings(data.features), data.labels
    assert rated is not None
    total = rated.samples * rated.cohesion
    cohesion = (total + PRIOR_IMAGES * total.sum() / rated.samples.sum()) / (rated.samples + PRIOR_IMAGES)
    state = {
        "prototypes": rated.vectors / cohesion.clamp(min=0.05)[:, None],
        "slots": _slots(rated.classes.bincount().tolist()),
    }
    groups = labels[None]
    if (weight := weight_of_labels(readouts[:, 0], labels, data.constants)) < 1:
        size = max(data.constants.mode_size, len(labels) / MOST_MODES)
        groups = torch.stack([labels, *(modes(readouts[:, 0], labels, size * s, i) for i, s in enumerate(SCALES))])
        slots = _slots((groups.amax(dim=1) + 1).tolist())
        groups, bank = groups + slots[:, :1], readouts[in_turn(labels, MOST_NEIGHBOURS)].transpose(0, 1)
        state |= {
            "label_weight": torch.tensor(weight),
            "mode_slots": slots[1:],
            "bank": bank.contiguous(),
            "discounts": torch.stack([discounts(readout) for readout in bank]),
        }
    ridges = [kernel_ridge(readout, labels, groups) for readout in readouts.unbind(1)]
    landmarks, coefficients = map(torch.stack, zip(*ridges, strict=True))
    return state | {"landmarks": landmarks, "coefficients": coefficients}


def score_base(state: State, features: ScorerInput) -> Tensor:
    readouts = _unit_embeddings(features).transpose(0, 1)
    votes = (kernel(readouts, state["landmarks"]) @ state["coefficients"]).mean(dim=0)
    resemblance = (features.outputs @ state["prototypes"].T)[:, state["slots"]].amax(dim=2)
    by_labels = TEMPERATURE * ((resemblance + votes[:, : len(state["slots"])]) / TEMPERATURE).logsumexp(dim=1)
    if "label_weight" not in state:
        return -by_labels

    closeness = readouts @ state["bank"].mT - state["discounts"][:, None]
    nearest = closeness.topk(min(NEAREST, closeness.shape[2]), dim=2).values.mean(dim=2)
    by_neighbours = sum(weight * nearest[index] for index, weight in enumerate(READOUT_WEIGHTS[: nearest.shape[0]]))
    by_modes = votes[:, state["mode_slots"]].amax(dim=2).mean(dim=1)
    return -state["label_weight"] * by_labels - (1 - state["label_weight"]) * (by_modes + by_neighbours)
