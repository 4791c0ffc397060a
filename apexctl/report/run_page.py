"""The report on a run: as much as the run has, and a word on what is missing."""

from itertools import compress
from pathlib import Path
from typing import Any

import torch

from apexctl.building.stored import read_head, read_training_data
from apexctl.data.splits import Splits
from apexctl.engine.located import located_splits
from apexctl.engine.set_aside import set_aside_images
from apexctl.engine.training.checkpoints import read_log
from apexctl.locations import run_folder
from apexctl.method.ratings import COLLISION_THRESHOLD
from apexctl.method.scorers.base import TrainingData
from apexctl.progress import Reporter
from apexctl.report import plots
from apexctl.report.detection import detection
from apexctl.report.page import write_page
from apexctl.report.projection import project
from apexctl.report.thumbnails import Picture, thumbnails
from apexctl.report.training_set import classes_and_pairs, unusual_images
from apexctl.run.calibration import count_calibration_images, read_calibration
from apexctl.run.checks import Check, read_checks
from apexctl.run.files import REPORT, STUDIES
from apexctl.run.record import Run
from apexctl.runtime.graphs import decoder_of
from apexctl.storage import read_json

_MAP_IMAGES, _MOST_SET_ASIDE, _MOST_BLAMED, _THUMBNAIL = 2000, 200, 8, 128
_NOT_LOSSES = {"epoch", "step", "learning_rate", "images_per_second", "min_separation", "collisions"}


def report(output: Path | None = None, *, run: Path | None, reporter: Reporter) -> Path:
    opened = Run.trained(run_folder(run))
    output = output or opened.folder / REPORT
    splits = located_splits(opened, reporter)
    samples = list(compress(splits.train, opened.read_features().trusted.tolist()))
    with reporter.task("Reading the run"):
        decoder = decoder_of(opened.record.encoder or {})
        data = read_training_data(opened, read_head(opened), opened.recipe)
        features, labels, rated = data.features, data.labels, data.prototypes
        found = detection(opened)
        set_aside = [Picture(sample) for sample in set_aside_images(opened, splits)]
        unusual = unusual_images(features.embeddings, labels, samples, opened.classes) if opened.has_classes else []
        classes, pairs = classes_and_pairs(opened, rated, features.outputs, labels, samples) if rated else ([], [])

    checks = [(check, _blamed(check, splits)) for check in read_checks(opened)]
    pictures = [*set_aside[:_MOST_SET_ASIDE], *(picture for _, blamed in checks for picture in blamed)]
    pictures += [*unusual, *(found.slipped + found.false_alarms + found.caught if found else ())]
    pictures += [picture for shown in classes for prototype in shown.prototypes for picture in prototype.pictures]
    sources = thumbnails(pictures, min(_THUMBNAIL, decoder.size), decoder.frame, reporter)
    if missing := sum(source is None for source in sources.values()):
        reporter.warn(
            f"{missing:,} of the report's {len(sources):,} pictures are missing: their files moved or changed."
        )
    with reporter.task("Drawing the map and the charts"):
        charts = _charts(opened, data)

    calibration = None
    if opened.done("calibrate"):
        calibration = {"images": count_calibration_images(opened), "method": read_calibration(opened).method}
    write_page(
        "run.html",
        output,
        record=opened.record,
        title=Path(opened.record.dataset).name,
        detection=found,
        calibration=calibration,
        colliding=int((rated.separation < COLLISION_THRESHOLD).sum()) if rated else 0,
        unusual=unusual,
        checks=checks,
        learnt_from=len(samples),
        set_aside=set_aside[:_MOST_SET_ASIDE],
        set_aside_count=len(set_aside),
        classes=classes,
        pairs=pairs,
        sources=sources,
        missing=missing,
        blocky=decoder.size <= 16,
        **charts,
    )
    return output


def _blamed(check: Check, splits: Splits) -> list[Picture]:
    named = {s.name: s for part in (splits.train, splits.calibration, splits.test, splits.faulty) for s in part}
    return [Picture(named[name]) for name in check.images[:_MOST_BLAMED] if name in named]


def _charts(run: Run, data: TrainingData) -> dict[str, Any]:
    # The training images are in the order of their hashes, so the first ones are a fair sample.
    vectors, labels = data.features.outputs[:_MAP_IMAGES], data.labels[:_MAP_IMAGES]
    images = len(vectors)
    if rated := data.prototypes:
        vectors, labels = torch.cat([vectors, rated.vectors]), torch.cat([labels, rated.classes])
    names, embedding_map = run.classes, None
    if rated and not run.has_classes:
        labels, names = (vectors @ rated.vectors.T).argmax(dim=1), [f"mode {i}" for i in range(len(rated.vectors))]
    if len(vectors) >= 5:
        points, method = project(vectors)
        embedding_map = {
            "chart": plots.embedding_map(points, labels, images, names),
            "method": method,
            "images": images,
        }

    curves = {}
    if log := read_log(run.folder):
        curves["The loss and its terms"] = plots.curves(
            log, [name for name in log[0] if name not in _NOT_LOSSES], "loss"
        )
        if rated:
            curves["The closest two prototypes of different classes"] = plots.curves(
                log, ["min_separation"], "lowest separation"
            )
    studies = [read_json(path) for path in sorted((run.folder / STUDIES).glob("*.json"))]
    return {"map": embedding_map, "curves": curves, "studies": [(study, plots.study(study)) for study in studies]}
