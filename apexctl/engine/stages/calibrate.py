"""The calibrate stage: the scores of known images that the detector never learnt from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apexctl.data.samples import Sample, identify, one_of_each, shuffled
from apexctl.data.sources.listing import ReadOptions, report_skipped
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits.grouping import outside_groups
from apexctl.data.splits.groups import GroupRule, join_groups
from apexctl.data.splits.leaks import mark_copies
from apexctl.embeddings import Arrays
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.calibrating import store_calibration, warn_of_exports
from apexctl.engine.checks import run_checks
from apexctl.engine.known_images import only_known
from apexctl.engine.located import located_splits
from apexctl.engine.running import join, report_device
from apexctl.engine.set_aside import set_aside_images, unfit_to_calibrate
from apexctl.engine.stages.upgrade import with_graphs
from apexctl.errors import InputError, counted
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.statistics.batches import drift
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, images_needed, p_values
from apexctl.progress import SILENT, Reporter
from apexctl.run.calibration import read_calibration
from apexctl.run.checks import Check
from apexctl.run.lessons import examples_of, not_taught, read_lessons, warn_of_pending
from apexctl.run.record import Run
from apexctl.runtime.model import load_model


@dataclass(frozen=True)
class Calibrated:
    images: int
    lowest_rate: float
    checks: list[Check]


def calibrate(
    source: str | Path,
    *,
    run: str | Path | None = None,
    table: Mapping[str, Any] | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Calibrated:
    """How many images now calibrate the run. They are fresh known ones, which need no labels.

    lowest_rate = apexctl.calibrate("this-week/", run="apex-run").lowest_rate
    """
    (processes, device), folder = join(device), run_folder(run)
    Run.trained(folder)
    with processes.writing(folder):
        opened = processes.on_main(lambda: with_graphs(Run.trained(folder), reporter))
        model = load_model(opened, device)
        report_device(model, device, processes, reporter)
        samples = processes.on_main(lambda: _fresh_images(source, ReadOptions(**table or {}), opened, reporter))
        samples, embeddings = SampleEncoder(model.encoder, processes, reporter).encode_readable(samples, str(source))
        scored = model.scorer(embeddings)
        kept = ~processes.on_main(lambda: _set_aside(opened, samples, embeddings, scored.classes, reporter))
        samples, embeddings, scores = list(compress(samples, kept)), embeddings[kept], scored.scores[kept]
        present = _present_scores(opened, scores)
        _refuse_too_few(source, len(scores), len(present))
        _warn_of_drift(scores, present, reporter)
        store_calibration(opened, samples, embeddings, scores, "held-out", processes, reporter)
        checks = processes.on_main(lambda: run_checks(opened, model, reporter))
    warn_of_exports(opened.exports(), reporter)
    warn_of_pending(folder, reporter)
    return Calibrated(len(scores), 1 / (len(scores) + 1), checks)


def _set_aside(
    run: Run, samples: list[Sample], embeddings: Arrays, classes: NDArray[np.int64], reporter: Reporter
) -> NDArray[np.bool_]:
    if not run.settings.set_aside:
        return np.zeros(len(samples), bool)
    unfit = unfit_to_calibrate(samples, embeddings, classes, reporter)
    report_skipped(((sample.name, "blank, or far from all the rest") for sample in compress(samples, unfit)), reporter)
    return unfit


def _present_scores(run: Run, new: Scores) -> Scores:
    """Empty if the run has no calibration, or a damaged one, which a new one mends."""
    try:
        return read_calibration(run).scores
    except InputError:
        return new[:0]


def _refuse_too_few(source: str | Path, images: int, present: int) -> None:
    """A handful of images must not replace a calibration that works."""
    needed = images_needed(DEFAULT_RATE)
    if images < min(needed, present):
        raise InputError(
            f"{source} has {counted(images, 'usable image')}, so the present calibration is kept. "
            f"Give at least {needed} fresh known images."
        )


def _warn_of_drift(scores: Scores, present: Scores, reporter: Reporter) -> None:
    """Changed conditions call for a new calibration, but OOD images among the images look just the same."""
    if len(present) >= images_needed(DEFAULT_RATE) and (found := drift(scores, present)) and found.drifted:
        flagged = float((p_values(scores, present) <= DEFAULT_RATE).mean())
        reporter.warn(
            f"These images look less familiar than the last calibration's, which flags {flagged:.0%} of them at a "
            f"rate of {DEFAULT_RATE:.0%}. Images like them will now pass. If some do not belong, remove those and "
            "calibrate again; if conditions have changed, training again would catch more."
        )


def _read_with_groups(source: str | Path, options: ReadOptions, run: Run, reporter: Reporter) -> list[Sample]:
    """The source's known images, each with the name that the run's rule gives to its group."""
    rule = GroupRule.parse(run.settings.group_by)
    try:
        entries = find_source(source, replace(options, group_column=rule.column)).read(reporter)
    except InputError:
        if not rule.column:
            raise
        entries = find_source(source, options).read(reporter)
        reporter.warn(f'These images have no "{rule.column}", so each is taken to be of a new group.')
    samples = [sample for sample in identify(only_known(entries, run, reporter), reporter, decode=False) if sample]
    named = [replace(sample, group_name=rule.name_of(sample, run.has_classes)) for sample in samples]
    is_flat = rule.kind == "folder" and len({sample.group_name for sample in named}) == 1
    return samples if is_flat else named


def _warn_of_reviewed(offered: list[Sample], run: Run, reporter: Reporter) -> None:
    known = {example.digest for example in examples_of(read_lessons(run.folder)) if example.verdict == "id"}
    if (count := sum(sample.digest in known for sample in offered)) > DEFAULT_RATE / 10 * len(offered):
        reporter.warn(
            f"Taught as known, {counted(count, 'image')} here cannot calibrate. If those were the false alarms, "
            "the rest are too ordinary, and more will be flagged than you ask. Use images that nobody has reviewed."
        )


def _fresh_images(source: str | Path, options: ReadOptions, run: Run, reporter: Reporter) -> list[Sample]:
    """One copy of each picture that is not trained on, left out or set aside. The test images are a last resort."""
    splits = located_splits(run, reporter)
    parts = [splits.train, splits.left_out, splits.test, _read_with_groups(source, options, run, reporter)]
    if run.groups_near_copies:
        parts = mark_copies(parts, reporter)
    train, left_out, test, offered = parts
    offered = outside_groups(offered, train, "of a training image's group", reporter)
    tested = {sample.picture for sample in test}
    barred = {sample.picture: "of a class left out" for sample in left_out}
    barred |= {sample.picture: "a training image, or a copy of one" for sample in train}
    unfit = {sample.digest for sample in (*splits.faulty, *set_aside_images(run, splits))}
    barred |= {sample.picture: "faulty, or set aside in training" for sample in offered if sample.digest in unfit}
    report_skipped(((s.name, barred[s.picture]) for s in offered if s.picture in barred), reporter)
    _warn_of_reviewed([sample for sample in offered if sample.picture not in barred], run, reporter)
    offered = not_taught(offered, run.folder, reporter)
    unseen = one_of_each(shuffled((sample for sample in offered if sample.picture not in barred), "order", 0))
    if not unseen:
        raise InputError(f"{source} has no known image that the run did not train on. Calibration needs fresh ones.")
    fresh = [sample for sample in unseen if sample.picture not in tested]
    if fresh:
        report_skipped(((s.name, "a test image") for s in unseen if s.picture in tested), reporter)
    else:
        reporter.warn("These are the run's test images, so the test split can no longer check the false-alarm rate.")
    return join_groups(fresh or unseen)
