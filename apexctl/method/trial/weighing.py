"""From the training images to a weight for each candidate.

    share ∝ exp(Φ⁻¹(AUROC) / TEMPERATURE)

Φ⁻¹ turns an AUROC into a gap between known images and strangers in standard deviations, so that 99 against 98 counts
for as much as 70 against 60. Candidates that the trial cannot tell apart share the say.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.clusters import modes
from apexctl.method.scorers.fusion import weight_of_labels
from apexctl.method.scorers.ridge import in_turn
from apexctl.method.settings import ScorerConstants
from apexctl.method.trial.result import BASE, Candidate, LeftOut, Trial
from apexctl.method.trial.rounds import Round, play_rounds

FEWEST_IMAGES, MOST_IMAGES, MOST_CLASSES = 30, 1500, 100
MODES, TEMPERATURE = 8, 0.2
_FEWEST_ROUNDS, _LEAST_SHARE, _SUREST = 2, 0.05, 0.995


class Rule(NamedTuple):
    """The base starts with a `lead` in Φ⁻¹(AUROC), and never has less of the say than `floor`."""

    embeddings: tuple[str, ...]
    lead: float
    floor: float


RULES: dict[LeftOut, Rule] = {
    "classes": Rule(("h", "texture", "centre", "layout"), lead=0.2, floor=0.15),
    # Modes are found in h. That flatters the base, but modes of the middle layers would be mere backgrounds and tints.
    # They say less than labels about what a stranger is, so they decide less.
    "modes": Rule(("texture", "centre", "layout"), lead=-0.1, floor=0.6),
}


@torch.no_grad()
def run_trial(
    embeddings: Embeddings[Tensor], labels: Tensor, groups: Tensor, constants: ScorerConstants
) -> Trial | None:
    """What to go by for these images, which are in a random order. None if they are too few, or all alike."""
    chosen = _sample(labels)
    embeddings, labels, groups = embeddings[chosen], labels[chosen].unique(return_inverse=True)[1], groups[chosen]
    left_out: LeftOut = "classes" if labels.max() > 0 else "modes"
    names = [name for name in RULES[left_out].embeddings if name in embeddings.named()]
    if len(labels) < FEWEST_IMAGES or not names:
        return None

    h = normalize(embeddings.h, dim=1)
    kinds = labels if left_out == "classes" else modes(normalize(h - h.mean(dim=0)), labels, len(h) / MODES, seed=0)
    alike = ScorerConstants(label_weight=weight_of_labels(h, labels, constants), mode_size=constants.mode_size)
    rounds = play_rounds(embeddings, labels, groups, kinds, names, alike)
    if len(rounds) < _FEWEST_ROUNDS:
        return None
    spreads = torch.stack([each.known.var(dim=1) for each in rounds]).mean(dim=0).sqrt()
    if not (spreads > 0).all():
        return None

    aurocs = _aurocs(rounds, torch.eye(len(spreads)))
    shares = shares_of(aurocs, RULES[left_out])
    weights = shares / spreads / (shares[0] / spreads[0])
    candidates = map(Candidate, [BASE, *names], (100 * aurocs).tolist(), shares.tolist(), weights.tolist())
    return Trial(left_out, 100 * float(_aurocs(rounds, weights[None])), list(candidates))


def shares_of(aurocs: Tensor, rule: Rule) -> Tensor:
    """Each candidate's say, from its AUROC between 0 and 1. The base comes first."""
    gaps = torch.special.ndtri(aurocs.clamp(1 - _SUREST, _SUREST))
    gaps[0] += rule.lead
    shares: Tensor = (gaps / TEMPERATURE).softmax(dim=0)
    others = shares[1:] * ((1 - rule.floor) / shares[1:].sum()).clamp(max=1)
    others[others < _LEAST_SHARE] = 0
    return torch.cat([1 - others.sum(dim=0, keepdim=True), others])


def _sample(labels: Tensor) -> Tensor:
    """The rows that a trial uses, so that its cost is bounded: evenly from the classes that turn up first."""
    first = list(dict.fromkeys(labels.tolist()))[:MOST_CLASSES]
    rows = torch.where(torch.isin(labels, labels.new_tensor(first)))[0]
    return rows[in_turn(labels[rows], MOST_IMAGES)].sort().values


def _aurocs(rounds: Sequence[Round], mixes: Tensor) -> Tensor:
    """For each mix [M, candidates], the mean over the rounds of the chance that a stranger outscores a known image."""
    gaps = ((mixes @ each.strangers)[:, :, None] - (mixes @ each.known)[:, None] for each in rounds)
    return (1 + torch.stack([gap.sign().mean(dim=(1, 2)) for gap in gaps]).mean(dim=0)) / 2
