"""Other detectors, on the features that ours gets. Each gives one score an image, higher if it is stranger."""

from collections.abc import Callable, Iterator

import torch
from pytorch_ood import detector
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import normalize

Score = Callable[[Tensor], Tensor]


def _h(readouts: Tensor) -> Tensor:
    return normalize(readouts[:, 0], dim=1)


def _both(readouts: Tensor) -> Tensor:
    return normalize(normalize(readouts, dim=2).flatten(1), dim=1)


def _probe(x: Tensor, labels: Tensor, c: float) -> Score:
    fit = LogisticRegression(C=c, max_iter=1000).fit(x, labels)
    return lambda features: torch.from_numpy(fit.decision_function(features))


def without_labels(readouts: Tensor, seed: int) -> Iterator[tuple[str, Score]]:
    """On the unit class token; the neighbours on both readouts as well."""
    for suffix, view in (("", _h), (", with the mean patch", _both)):
        for k in (1, 3, 10):
            yield (
                f"mean cosine to the nearest {k}{suffix}",
                lambda r, k=k, view=view: -(view(r) @ view(readouts).T).topk(k).values.mean(dim=1),
            )
    train, nothing = _h(readouts), torch.zeros(len(readouts), dtype=torch.int64)
    for name, peer in {"one Gaussian": detector.Mahalanobis(None), "50th neighbour": detector.KNN(None, 50)}.items():
        peer.fit_features(train, nothing)
        yield name, lambda r, peer=peer: peer.predict_features(_h(r))
    forest = IsolationForest(random_state=seed).fit(train)
    yield "isolation forest", lambda r: -torch.from_numpy(forest.score_samples(_h(r)))


def with_labels(readouts: Tensor, labels: Tensor) -> Iterator[tuple[str, Score]]:
    """pytorch-ood's detectors on the unit class token; and the best of them on both readouts."""
    for name, peer in {"Mahalanobis": detector.Mahalanobis(None), "relative Mahalanobis": detector.RMD(None)}.items():
        peer.fit_features(_h(readouts), labels)
        yield name, lambda r, peer=peer: peer.predict_features(_h(r))
    on_logits = {"energy": detector.EnergyBased, "max logit": detector.MaxLogit, "max softmax": detector.MaxSoftmax}
    for c in (1, 10, 100):
        logits = _probe(_h(readouts), labels, c)
        for name, kind in on_logits.items():
            yield (
                f"probe (C = {c}), {name}",
                lambda r, kind=kind, logits=logits: kind(None).predict_logits(logits(_h(r))),
            )
    wide = _probe(_both(readouts), labels, 10)
    yield (
        "probe (C = 10), energy, with the mean patch",
        lambda r: detector.EnergyBased(None).predict_logits(wide(_both(r))),
    )
