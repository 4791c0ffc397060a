"""The images that a run has set aside, so that they neither train nor calibrate."""

from itertools import compress

from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.run.files import CALIBRATION
from apexctl.run.lessons import not_taught
from apexctl.run.record import Run


def set_aside_images(run: Run, splits: Splits) -> list[Sample]:
    """The blank frames, then the outliers among the training and calibration images; but none taught since."""
    held = run.arrays(CALIBRATION).get("foreign", ()) if run.done("calibrate") else ()
    found = [*splits.blank, *compress(splits.train, ~run.read_features().trusted), *compress(splits.calibration, held)]
    return not_taught(found, run.folder)
