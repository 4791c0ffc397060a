"""The images that a run has set aside, so that they neither train nor calibrate."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from apexctl.data.images.blank import find_blank
from apexctl.data.near_copies.thumbnails import read_thumbnails
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.embeddings import Arrays
from apexctl.method.statistics.outliers import HOT, far_clear, find_outliers
from apexctl.progress import Reporter
from apexctl.run.files import CALIBRATION
from apexctl.run.lessons import not_taught
from apexctl.run.record import Run


def unfit_to_calibrate(
    samples: Sequence[Sample], embeddings: Arrays, classes: NDArray[np.int64], reporter: Reporter
) -> NDArray[np.bool_]:
    """Which of some fresh images [N] are blank, or stand far clear of the others, given their nearest `classes`."""
    digests, thumbnails = read_thumbnails(samples, reporter)
    unfit = np.isin([sample.digest for sample in samples], [digests[row] for row in find_blank(thumbnails)])
    rest, groups = np.flatnonzero(~unfit), np.unique([sample.group for sample in samples], return_inverse=True)[1]
    unfit[rest] = find_outliers(embeddings.h[rest], classes[rest], groups[rest])
    if embeddings.hottest is not None:
        unfit[rest] |= far_clear(embeddings.hottest[rest].mean(axis=1), HOT)
    return unfit


def set_aside_images(run: Run, splits: Splits) -> list[Sample]:
    """The blank frames, then the outliers among the training and calibration images; but none taught since."""
    held = run.arrays(CALIBRATION).get("foreign", ()) if run.done("calibrate") else ()
    found = [*splits.blank, *compress(splits.train, ~run.read_features().trusted), *compress(splits.calibration, held)]
    return not_taught(found, run.folder)
