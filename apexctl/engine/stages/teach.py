"""The teach stage: learning from corrected verdicts, and taking lessons back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.tables.corrections import Truth, read_corrections
from apexctl.engine.calibrating import warn_of_exports
from apexctl.engine.learners.registry import learner_of
from apexctl.engine.open_run import join_for
from apexctl.engine.processes import current_world
from apexctl.engine.stages.upgrade import with_graphs
from apexctl.engine.teaching.examples import corrections_for, new_examples
from apexctl.engine.teaching.revision import Revision, revision_of
from apexctl.engine.teaching.taught import Taught, adjusted
from apexctl.errors import InputError, counted, some
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.statistics.calibration import DEFAULT_RATE, p_values
from apexctl.progress import SILENT, Reporter
from apexctl.run.calibration import read_calibration
from apexctl.run.checks import Check, read_checks
from apexctl.run.files import STATISTICS
from apexctl.run.lessons import Example, Lesson, are_pending, read_lessons, write_lessons
from apexctl.run.record import Run
from apexctl.runtime.detector import decide
from apexctl.tensor_files import Tensors


@dataclass(frozen=True)
class TaughtImage:
    """An example with its true `verdict`, and the detector's at the default rate.

    `before` and `after` the lesson, those are by detectors that did not learn from this image, so `after` shows how
    new images of its kind will fare. `now` is what `predict` gives the image itself.
    """

    path: str
    verdict: Truth
    before: Truth
    after: Truth
    now: Truth
    p_value_before: float
    p_value_after: float


@dataclass(frozen=True)
class Teaching:
    """`lesson` is the new one's number, if there is one, and `images` are its examples. `lessons` has them all."""

    run: Path
    lesson: int | None
    images: list[TaughtImage]
    lessons: list[Lesson]
    checks_before: list[Check]
    checks: list[Check]


def teach(
    corrections: str | Path | None = None,
    *,
    ood: Sequence[str | Path] = (),
    id: Sequence[str | Path] = (),
    run: str | Path | None = None,
    table: Mapping[str, Any] | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Teaching:
    """What a lesson changed. It is a table of `corrections`, or sources of `ood` and of known images.

    apexctl.teach(ood=["missed/"], id=["false-alarm.jpg"], run="apex-run")
    """
    options = ReadOptions(**table or {})
    with _revising(run, device, reporter) as (revision, lessons):
        standing, checks = revision.standing, read_checks(revision.standing)
        read_calibration(standing)

        def read() -> list[Example]:
            marked = read_corrections(Path(corrections), options, reporter) if corrections else []
            marked += corrections_for(_listed(ood), "ood", standing, options, reporter)
            marked += corrections_for(_listed(id), "id", standing, options, reporter)
            return new_examples(marked, lessons, standing, revision.folder, reporter)

        examples = current_world().on_main(read)
        number = 1 + max((lesson.number for lesson in lessons), default=0) if examples else None
        if number:
            lessons = [*lessons, Lesson(number, datetime.now(UTC).isoformat(timespec="seconds"), examples)]
        elif not are_pending(standing.folder):
            return Teaching(standing.folder, None, [], lessons, checks, checks)
        taught = revision.learn(lessons, standing.folder)
        revised = revision.write(taught, lessons)
        images = _judged(examples, taught, standing, revised) if examples else []
        _warn_of_encoder(examples, taught, reporter)
        finished = revision.put_in_place()
    warn_of_exports(finished.exports(), reporter)
    return Teaching(finished.folder, number, images, lessons, checks, read_checks(finished))


def undo(
    which: int | Literal["last", "all"],
    *,
    run: str | Path | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Teaching:
    """Take back a lesson by its number. The run becomes what the other lessons alone would have made it."""
    with _revising(run, device, reporter) as (revision, lessons):
        folder, checks, numbers = revision.standing.folder, read_checks(revision.standing), [x.number for x in lessons]
        undone = numbers if which == "all" else numbers[-1:] if which == "last" else [which]
        if not numbers or undone[0] not in numbers:
            has = f"no lesson {which}, only {some(map(str, numbers), 20)}" if numbers else "no lessons"
            raise InputError(f"The run in {folder} has {has}.")
        lessons = [lesson for lesson in lessons if lesson.number not in undone]
        if lessons and are_pending(folder):
            current_world().on_main(lambda: write_lessons(folder, lessons, None))
            return Teaching(folder, None, [], lessons, checks, checks)
        revision.write(revision.learn(lessons, folder) if lessons else None, lessons)
        finished = revision.put_in_place()
    warn_of_exports(finished.exports(), reporter)
    return Teaching(folder, None, [], lessons, checks, read_checks(finished))


def _listed(sources: Sequence[str | Path] | Path) -> Sequence[str | Path]:
    return [sources] if isinstance(sources, str | Path) else sources


@contextmanager
def _revising(
    run: str | Path | None, device: DeviceChoice, reporter: Reporter
) -> Iterator[tuple[Revision, list[Lesson]]]:
    folder = run_folder(run)
    world = join_for(Run.trained(folder).recipe, device, reporter)
    with world.writing(folder):
        standing = world.on_main(lambda: with_graphs(Run.trained(folder), reporter))
        with revision_of(standing, reporter) as revision:
            yield revision, read_lessons(folder)


def _judged(examples: Sequence[Example], taught: Taught, standing: Run, revised: Run) -> list[TaughtImage]:
    refit, digests = taught.refit, {example.digest for example in examples}
    rows = [row for row, example in enumerate(refit.examples) if example.digest in digests]
    embeddings, earlier = refit.taught[rows], Tensors(standing.verified(STATISTICS)).under("lessons.")
    was, now = (read_calibration(run).scores for run in (standing, revised))
    before = p_values(adjusted(refit.unseen_scores[rows], earlier, embeddings), was)
    after, own = p_values(taught.held_out_scores(rows), now), p_values(taught.scorer(embeddings).scores, now)
    verdict = partial(decide, limit=DEFAULT_RATE)
    return [
        TaughtImage(refit.examples[row].path, refit.examples[row].verdict, verdict(b), verdict(a), verdict(o), b, a)
        for row, (b, a, o) in zip(rows, np.stack([before, after, own], axis=1).tolist(), strict=True)
    ]


def _warn_of_encoder(examples: Sequence[Example], taught: Taught, reporter: Reporter) -> None:
    """Only the scorer is fitted again. An encoder that learnt from a stranger keeps it."""
    refit = taught.refit
    leaving = refit.before.trusted & ~refit.images.trusted
    left = {sample.digest for sample in compress(refit.splits.train, leaving)}
    names = [example.path for example in examples if example.digest in left]
    if names and learner_of(refit.run, reporter).encoder_learns:
        reporter.warn(
            f"The scorer has forgotten {counted(len(names), 'training image')} ({some(names, 3)}), but the encoder "
            "has not. To be rid of all trace, move such images out of the data set, and train again with --force."
        )
