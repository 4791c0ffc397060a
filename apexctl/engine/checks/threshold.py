"""Whether a few calibration images, far above the rest, set the threshold."""

import numpy as np

from apexctl.engine.checks.subject import NO_THRESHOLD, Subject
from apexctl.errors import counted, some
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, threshold_rank
from apexctl.method.statistics.outliers import Bar, deviations, over_bar
from apexctl.run.checks import Outcome

# Each pair is for a folder that has looked clean so far, and for one in which bad images have been found already.
_HEAT = Bar(1.5, 3.5), Bar(1.35, 2.5)
_DEVIATIONS, _GAP = (8.0, 5.0), (3.0, 2.0)


def check_threshold(subject: Subject) -> Outcome:
    if not subject.has_threshold:
        return NO_THRESHOLD
    falling, suspect = subject.calibration[::-1], subject.had_bad_images
    rank = threshold_rank(len(falling), DEFAULT_RATE)
    height = float(deviations(falling)[rank - 1])
    if subject.run.has_maps:
        standing_out = int(over_bar(falling, _HEAT[suspect]).sum())
    else:
        standing_out = _above_a_gap(falling, rank, _GAP[suspect]) if height >= _DEVIATIONS[suspect] else 0
    if standing_out < rank:
        return Outcome(
            "passed",
            f"It lies {height:.1f} deviations above the typical score, and not on a few odd ones.",
            figure=height,
        )

    images = subject.calibration_images
    names = list(dict.fromkeys(images.names[::-1][:standing_out])) if images else []
    finding = (
        f"The threshold is set by {counted(len(names) or standing_out, 'image')}, {height:.1f} deviations above the "
        f"typical one, so what is less odd than that will pass{': ' + some(names) if names else ''}."
    )
    way_out = "Remove those that do not belong, and train again with --force. If all do belong, add more images."
    return Outcome("failed", finding, way_out, height, names)


def _above_a_gap(falling: Scores, rank: int, gap: float) -> int:
    """The most of the few highest scores that all lie `gap` times as far above the median as the next does."""
    heights = (falling - np.median(falling))[: min(len(falling) // 5, 3 * rank + 3) + 1]
    ends = np.flatnonzero(heights[:-1] >= gap * heights[1:])
    return int(ends[-1]) + 1 if len(ends) else 0
