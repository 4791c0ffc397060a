"""The audit stage: strangers, wrong labels and copies among a source's images. It needs no run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from apexctl.data.images.blank import find_blank
from apexctl.data.images.decode import load, read_bytes
from apexctl.data.near_copies import find_groups
from apexctl.data.near_copies.thumbnails import read_thumbnails
from apexctl.data.samples import Sample, identify, shuffled
from apexctl.data.sources.listing import Entry
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import Splits
from apexctl.data.splits.classes import sorted_classes
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.learners.registry import kind_for
from apexctl.engine.located import read_options
from apexctl.engine.open_run import join_for
from apexctl.errors import ImageError, InputError, counted
from apexctl.hardware import DeviceChoice
from apexctl.method.audit.findings import FEWEST_PICTURES, Findings, examine
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Settings, load_recipe

OUTLIER_SCORE = 3.0
"""An image is flagged from here on. A blank one, and one that `train` would set aside, gets at least this."""


@dataclass(frozen=True)
class AuditedImage:
    """Higher scores are more suspect. Without labels to compare, there is no `label_score`."""

    path: str
    label: str | None
    split: str | None
    outlier_score: float
    outlier: bool
    label_score: float | None
    label_issue: bool
    suggested_label: str | None
    blank: bool
    sample: Sample = field(repr=False)


@dataclass(frozen=True)
class Cluster:
    """Images that look alike, the most foreign first."""

    paths: list[str]
    images: list[AuditedImage] = field(repr=False)


@dataclass(frozen=True)
class Copies(Cluster):
    """The files of one picture, which are `exact` if their bytes are equal."""

    exact: bool
    across_splits: bool
    across_labels: bool

    @property
    def kind(self) -> str:
        """The same in words."""
        across = [word for word, holds in (("splits", self.across_splits), ("classes", self.across_labels)) if holds]
        return ("exact copies" if self.exact else "near-copies") + f", across {' and '.join(across)}" * bool(across)


@dataclass(frozen=True)
class Unreadable:
    path: str
    error: str


@dataclass(frozen=True)
class Audit:
    """The most foreign `images` come first. `clusters` stand apart; `suspects` sorts the next most foreign pictures."""

    source: str
    classes: list[str]
    images: list[AuditedImage]
    clusters: list[Cluster]
    copies: list[Copies]
    unreadable: list[Unreadable]
    suspects: list[Cluster] = field(repr=False)

    def by_label_score(self) -> list[AuditedImage]:
        """The images whose label was judged, the most suspect first."""
        judged = (image for image in self.images if image.label_score is not None)
        return sorted(judged, key=lambda image: (not image.label_issue, -(image.label_score or 0)))


def audit(
    source: str | Path,
    *,
    recipe: str | Path | None = None,
    settings: Settings | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Audit:
    """What is suspect among the images of `source`, as the backbone of a frozen `recipe` sees them.

    strangers = [image.path for image in apexctl.audit("photos/").images if image.outlier]
    """
    chosen = load_recipe(str(recipe or "frozen"), settings or {})
    learner = kind_for(chosen, 1)(chosen, reporter)
    if learner.encoder_learns:
        raise InputError(f"An audit looks at whole images with a frozen backbone, unlike {recipe}. Leave out --recipe.")
    world, found = join_for(chosen, device, reporter), find_source(source, read_options(chosen))
    entries = world.on_main(lambda: found.read(reporter))
    entries = entries if chosen.labels else [replace(entry, label=None) for entry in entries]
    read = list(zip(entries, world.on_main(lambda: identify(entries, reporter, decode=True)), strict=True))
    samples = shuffled((sample for _, sample in read if sample), "order", 0)
    if chosen.near_copies:
        originals = world.on_main(lambda: find_groups(samples, reporter))
        samples = [replace(sample, original=originals[sample.digest]) for sample in samples]
    if (pictures := len({sample.picture for sample in samples})) < FEWEST_PICTURES:
        raise InputError(
            f"{found.shown_as} has {counted(pictures, 'distinct readable picture')}. An audit compares the images "
            f"with each other, and needs at least {FEWEST_PICTURES}."
        )

    classes = sorted_classes(sample.label for sample in samples)
    splits = Splits(classes, samples, [], [], [])
    table = learner.encode(learner.encoder(splits), splits)
    blank = world.on_main(lambda: _blank(samples, reporter))
    with reporter.task("Comparing the images"):
        findings = examine(table.embeddings, table.labels, table.groups)
        gross = learner.outliers(table) | torch.tensor(blank)
    scores = findings.outlier_scores
    findings = findings._replace(outlier_scores=torch.where(gross, scores.clamp(min=OUTLIER_SCORE), scores))

    split_of = {(entry.path, entry.name): entry.split for entry in entries}
    images = [
        _image(row, sample, split_of[sample.path, sample.name], blank[row], findings, classes)
        for row, sample in enumerate(samples)
    ]
    return Audit(
        found.shown_as,
        classes,
        sorted(images, key=lambda image: (-image.outlier_score, image.path)),
        [_cluster(images, rows) for rows in findings.apart],
        sorted(_copies(images, table), key=lambda each: (not each.across_splits, not each.across_labels, each.paths)),
        [Unreadable(entry.name, _why_unreadable(entry)) for entry, sample in read if sample is None],
        [_cluster(images, rows) for rows in findings.suspects],
    )


def _blank(samples: Sequence[Sample], reporter: Reporter) -> list[bool]:
    thumbnails = dict(zip(*read_thumbnails(samples, reporter), strict=True))
    seen = [sample for sample in samples if sample.digest in thumbnails]
    found = find_blank([thumbnails[sample.digest] for sample in seen], [sample.label for sample in seen])
    blank = {seen[index] for index in found}
    return [sample in blank for sample in samples]


def _image(
    row: int, sample: Sample, split: str | None, blank: bool, findings: Findings, classes: list[str]
) -> AuditedImage:
    score, (label_score, flagged, best) = findings.outlier_scores[row].item(), (each[row] for each in findings.labels)
    judged = not math.isnan(label_score)
    return AuditedImage(
        sample.name,
        sample.label,
        split,
        outlier_score=score,
        outlier=score >= OUTLIER_SCORE,
        label_score=label_score.item() if judged else None,
        label_issue=bool(flagged),
        suggested_label=classes[best] if judged else None,
        blank=blank,
        sample=sample,
    )


def _cluster(images: Sequence[AuditedImage], rows: Sequence[int]) -> Cluster:
    return Cluster([images[row].path for row in rows], [images[row] for row in rows])


def _copies(images: Sequence[AuditedImage], table: ImageTable) -> Iterator[Copies]:
    by_picture = defaultdict(list)
    for image, picture in zip(images, table.groups.tolist(), strict=True):
        by_picture[picture].append(image)
    for copies in by_picture.values():
        if len(copies) > 1:
            copies.sort(key=lambda image: image.path)
            yield Copies(
                [image.path for image in copies],
                copies,
                exact=len({image.sample.digest for image in copies}) == 1,
                across_splits=len({image.split or "train" for image in copies}) > 1,
                across_labels=len({image.label for image in copies} - {None}) > 1,
            )


def _why_unreadable(entry: Entry) -> str:
    try:
        load(read_bytes(entry.path), 1)
    except ImageError as error:
        return str(error)
    return "it changed while it was being read"
