"""Giving a run a new calibration."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from apexctl.data.samples import Sample
from apexctl.data.splits.groups import calibration_rows
from apexctl.embeddings import Arrays
from apexctl.engine.launch import Processes
from apexctl.errors import ApexError, counted
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, images_needed
from apexctl.progress import Reporter
from apexctl.run.calibration import CalibrationImages, Method, write_calibration
from apexctl.run.record import Run


def store_calibration(
    run: Run,
    samples: Sequence[Sample],
    embeddings: Arrays,
    scores: Scores,
    method: Method,
    processes: Processes,
    reporter: Reporter,
    foreign: NDArray[np.bool_] | None = None,
) -> None:
    """`foreign` marks those of the run's own calibration images that were set aside."""
    if not np.isfinite(scores).all() or (len(scores) > 2 and scores.min() == scores.max()):
        raise ApexError(
            "The known images' scores are all equal, or not all finite, so this detector could tell nothing apart. "
            "Check that the images are not blank, or train again with another recipe or scorer."
        )

    def store() -> Run:
        rows = calibration_rows(samples, scores)
        names, digests = [samples[row].name for row in rows], [samples[row].digest for row in rows]
        write_calibration(run, scores[rows], method, CalibrationImages(names, digests, embeddings[rows]), foreign)
        return run

    run.record = processes.on_main(store).record
    if len(scores) < (needed := images_needed(DEFAULT_RATE)):
        reporter.warn(
            f"With {counted(len(scores), 'calibration image')} the default false-alarm rate of {DEFAULT_RATE:.0%} "
            f"cannot be met; it needs {needed}. `apexctl calibrate` takes more."
        )


def warn_of_exports(exports: list[Path], reporter: Reporter) -> None:
    for path in exports:
        reporter.warn(f"The export {path} is now out of date, and keeps the old verdicts. Run `apexctl export` again.")
