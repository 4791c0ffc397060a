"""The part of the report that shows the training images: by prototype, and those that fit their class worst."""

from dataclasses import dataclass

import torch
from torch import Tensor

from apexctl.data.samples import Sample
from apexctl.embeddings import Embeddings
from apexctl.engine.stages.quality import ClassConfidence, Prototype, quality
from apexctl.method.audit.findings import doubted_labels
from apexctl.method.quality import separation
from apexctl.method.ratings import RatedPrototypes
from apexctl.report.thumbnails import Picture
from apexctl.run.files import K
from apexctl.run.record import Run
from apexctl.tensor_files import Tensors

_PICTURE_BUDGET, _MOST_PER_PROTOTYPE = 2000, 8
_UNUSUAL, _PAIRS = 16, 6


@dataclass(frozen=True)
class ShownPrototype:
    rating: Prototype
    pictures: list[Picture]


@dataclass(frozen=True)
class ShownClass:
    """`bic` pairs each valid k with its BIC, scaled to lie between 0 and 1."""

    rating: ClassConfidence
    images: int
    bic: list[tuple[int, float]]
    prototypes: list[ShownPrototype]


@dataclass(frozen=True)
class ShownPair:
    first: ShownPrototype
    second: ShownPrototype
    separation: float


def unusual_images(
    embeddings: Embeddings[Tensor], labels: Tensor, samples: list[Sample], classes: list[str]
) -> list[Picture]:
    """Those whose labels an audit doubts most. It asks the backbone, as a head can learn a wrong label by heart."""
    first: dict[str, int] = {}
    pictures = torch.tensor([first.setdefault(sample.picture, row) for row, sample in enumerate(samples)])
    issues = doubted_labels(embeddings, labels, pictures)
    order = issues.scores.nan_to_num(-torch.inf).argsort(descending=True)[: min(_UNUSUAL, len(labels) // 4)]
    suggested = issues.suggested.where(issues.suggested >= 0, labels)
    return [
        Picture(samples[i], classes[labels[i]], f"looks like {classes[suggested[i]]}" * bool(suggested[i] != labels[i]))
        for i in order.tolist()
    ]


def _bic_curve(run_bic: Tensor | None, label: int) -> list[tuple[int, float]]:
    if run_bic is None:
        return []
    valid = torch.where(run_bic[label].isfinite())[0]
    values = run_bic[label, valid]
    if len(valid) < 2:
        return []
    scaled = (values - values.min()) / (values.max() - values.min()).clamp(min=1e-9)
    return list(zip((valid + 1).tolist(), scaled.tolist(), strict=True))


def classes_and_pairs(
    run: Run, rated: RatedPrototypes[Tensor], z: Tensor, labels: Tensor, samples: list[Sample]
) -> tuple[list[ShownClass], list[ShownPair]]:
    ratings = quality(run=run.folder)
    each = max(1, min(_MOST_PER_PROTOTYPE, _PICTURE_BUDGET // len(rated.vectors)))
    bic = Tensors(run.verified(K)).get("bic") if run.done("select-k") and run.recipe.objective_class.takes_k else None

    classes, shown = [], []
    for label, rating in enumerate(ratings.classes):
        members, own = torch.where(labels == label)[0], torch.where(rated.classes == label)[0]
        cosine = z[members] @ rated.vectors[own].T
        for column, prototype in enumerate(own.tolist()):
            # A prototype's own samples come first; one without any shows what is nearest.
            assigned = cosine.argmax(dim=1) == column
            order = (cosine[:, column] + 2 * assigned).argsort(descending=True)[
                : min(each, int(assigned.sum()) or each)
            ]
            shown.append(ShownPrototype(ratings.prototypes[prototype], [Picture(samples[i]) for i in members[order]]))
        classes.append(ShownClass(rating, len(members), _bic_curve(bic, label), shown[-len(own) :]))

    if not run.has_classes:
        return classes, []
    gaps, rivals = separation(rated.vectors, rated.classes)
    pairs: dict[frozenset[int], ShownPair] = {}
    for first in gaps.argsort().tolist():
        key = frozenset(rated.classes[[first, int(rivals[first])]].tolist())
        pairs.setdefault(key, ShownPair(shown[first], shown[rivals[first]], float(gaps[first])))
    return classes, list(pairs.values())[:_PAIRS]
