"""Other detectors, on the features that ours gets. Each gives one score an image, higher if it is stranger."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from pytorch_ood import detector
from sklearn.covariance import LedoitWolf
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings

Images = Embeddings[Tensor]
Score = Callable[[Images], Tensor]
View = Callable[[Images], Tensor]


def _side_by_side(names: list[str], images: Images) -> Tensor:
    return normalize(torch.cat([normalize(images.named()[name]) for name in names], dim=1))


def _views(train: Images) -> dict[str, View]:
    """By what a row's name adds: the unit class token; with the mean patch token; and every embedding."""
    names = {"": ["h"], " + patches": ["h", "patch_mean"], " + all embeddings": list(train.named())}
    return {suffix: partial(_side_by_side, each) for suffix, each in names.items()}


def _neighbours(view: View, train: Images, k: int) -> Score:
    bank = view(train)
    return lambda images: -(view(images) @ bank.T).topk(k).values.mean(dim=1)


def _on_features(view: View, peer: detector.Mahalanobis, train: Images, labels: Tensor) -> Score:
    peer.fit_features(view(train), labels)
    return lambda images: peer.predict_features(view(images))


def _shrunk_mahalanobis(view: View, train: Images, labels: Tensor) -> Score:
    """pytorch-ood's has no shrinkage, which it needs when a folder has fewer images than the features have entries."""
    x = view(train).double()
    means = torch.stack([x[labels == label].mean(dim=0) for label in labels.unique()])
    covariance = LedoitWolf(store_precision=False, assume_centered=True).fit(x - means[labels]).covariance_
    whitener = torch.linalg.cholesky(torch.from_numpy(covariance)).inverse().T
    return lambda images: torch.cdist(view(images).double() @ whitener, means @ whitener).amin(dim=1)


def _on_logits(view: View, probe: LogisticRegression, kind: type[detector.EnergyBased]) -> Score:
    return lambda images: kind(None).predict_logits(torch.from_numpy(probe.decision_function(view(images))))


def without_labels(train: Images, seed: int) -> Iterator[tuple[str, Score]]:
    views, nothing = _views(train), torch.zeros(len(train), dtype=torch.int64)
    for suffix, view in views.items():
        yield from ((f"mean cosine to the nearest {k}{suffix}", _neighbours(view, train, k)) for k in (1, 3, 10))
        yield f"one Gaussian, shrunk{suffix}", _shrunk_mahalanobis(view, train, nothing)
    for name, peer in {"one Gaussian": detector.Mahalanobis(None), "50th neighbour": detector.KNN(None, 50)}.items():
        yield name, _on_features(views[""], peer, train, nothing)
    forest = IsolationForest(random_state=seed).fit(views[""](train))
    yield "isolation forest", lambda images: -torch.from_numpy(forest.score_samples(views[""](images)))


def with_labels(train: Images, labels: Tensor) -> Iterator[tuple[str, Score]]:
    views = _views(train)
    for name, peer in {"Mahalanobis": detector.Mahalanobis(None), "relative Mahalanobis": detector.RMD(None)}.items():
        yield name, _on_features(views[""], peer, train, labels)
    on_logits = {"energy": detector.EnergyBased, "max logit": detector.MaxLogit, "max softmax": detector.MaxSoftmax}
    for suffix, view in views.items():
        yield f"Mahalanobis, shrunk{suffix}", _shrunk_mahalanobis(view, train, labels)
        for c in (10,) if suffix else (1, 10, 100):
            probe = LogisticRegression(C=c, max_iter=1000).fit(view(train), labels)
            for name, kind in on_logits.items():
                yield f"probe (C = {c}), {name}{suffix}", _on_logits(view, probe, kind)
