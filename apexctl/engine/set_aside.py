"""The images that a run has set aside, so that they neither train nor calibrate."""

from itertools import compress

from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run


def set_aside_images(run: Run, splits: Splits) -> list[Sample]:
    """The blank frames, and then the outliers among the training and the calibration images."""
    held = run.arrays(CALIBRATION).get("foreign", ()) if run.done("calibrate") else ()
    return [*splits.blank, *compress(splits.train, ~run.read_features().trusted), *compress(splits.calibration, held)]
