"""The report on a run: as much as the run has, and a word on what is missing."""

from itertools import compress
from pathlib import Path
from typing import Any

import torch

from apexctl.engine.open_run import located_splits
from apexctl.engine.training.checkpoints import read_log
from apexctl.judge import stored_evidence
from apexctl.locations import run_folder
from apexctl.method.quality import COLLISION_THRESHOLD
from apexctl.method.scorers.base import Evidence
from apexctl.progress import Reporter
from apexctl.report import plots
from apexctl.report.detection import detection
from apexctl.report.page import write_page
from apexctl.report.projection import project
from apexctl.report.thumbnails import Picture, thumbnails
from apexctl.report.training_set import classes_and_pairs, unusual_images
from apexctl.run.files import CALIBRATION, REPORT, STUDIES
from apexctl.run.record import Run
from apexctl.storage import read_json

_MAP_IMAGES, _MOST_FOREIGN, _THUMBNAIL = 2000, 200, 128
_NOT_LOSSES = {"epoch", "step", "learning_rate", "images_per_second", "min_separation", "collisions"}


def report(output: Path | None = None, *, run: Path | None, reporter: Reporter) -> Path:
    opened = Run.trained(run_folder(run))
    output = output or opened.folder / REPORT
    splits = located_splits(opened, reporter)
    samples = list(compress(splits.train, opened.read_features()[2].tolist()))
    with reporter.task("Reading the run"):
        encoder, head = opened.read_model()
        evidence = stored_evidence(opened, head, opened.recipe)
        features, labels, rated = evidence.features, evidence.labels, evidence.prototypes
        found = detection(opened)
        unusual = [Picture(sample) for sample in opened.foreign(splits)[:_MOST_FOREIGN]]
        if len(opened.classes) > 1:
            unusual = unusual_images(features.inputs, labels, samples, opened.classes)
        classes, pairs = classes_and_pairs(opened, rated, features.outputs, labels, samples) if rated else ([], [])

    pictures = [*unusual, *(found.slipped + found.false_alarms + found.caught if found else ())]
    pictures += [picture for shown in classes for prototype in shown.prototypes for picture in prototype.pictures]
    sources = thumbnails(pictures, min(_THUMBNAIL, encoder.decode_size), encoder.frame, reporter)
    if missing := sum(source is None for source in sources.values()):
        reporter.warn(
            f"{missing:,} of the report's {len(sources):,} pictures are missing: their files moved or changed."
        )
    with reporter.task("Drawing the map and the charts"):
        charts = _charts(opened, evidence)

    calibration = opened.tensors(CALIBRATION) if opened.done("calibrate") else None
    write_page(
        "run.html",
        output,
        record=opened.record,
        title=Path(opened.record.dataset).name,
        detection=found,
        calibration={"images": len(calibration["scores"]), **calibration.notes} if calibration else None,
        colliding=int((rated.separation < COLLISION_THRESHOLD).sum()) if rated else 0,
        unusual=unusual,
        foreign=len(splits.train) - len(samples),
        classes=classes,
        pairs=pairs,
        sources=sources,
        missing=missing,
        blocky=encoder.decode_size <= 16,
        **charts,
    )
    return output


def _charts(run: Run, evidence: Evidence) -> dict[str, Any]:
    # The training images are in the order of their hashes, so the first ones are a fair sample.
    vectors, labels = evidence.features.outputs[:_MAP_IMAGES], evidence.labels[:_MAP_IMAGES]
    images = len(vectors)
    if rated := evidence.prototypes:
        vectors, labels = torch.cat([vectors, rated.vectors]), torch.cat([labels, rated.classes])
    names, embedding_map = run.classes, None
    if rated and len(names) == 1:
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
