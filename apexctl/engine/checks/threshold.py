"""Whether a few calibration images, far above the rest, set the threshold."""

import numpy as np

from apexctl.engine.checks.subject import NO_THRESHOLD, Subject
from apexctl.errors import counted, some
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, threshold_rank
from apexctl.method.statistics.outliers import Bar, deviations, far_clear, over_bar
from apexctl.run.checks import Outcome

# A subtle fault scores no higher than the oddest good part. So a folder that has looked clean gets a high bar, and one
# in which bad images were found, which nobody can have looked through, gets a low one.
_HEAT = {False: Bar(2.1, 3.5), True: Bar(1.35, 2.5)}
_HEAT_GAP = 1.25
_DEVIATIONS, _GAP = {False: 8.0, True: 5.0}, {False: 3.0, True: 2.0}


def check_threshold(subject: Subject) -> Outcome:
    """The figure is the threshold's height above the median calibration score, in robust deviations."""
    if not subject.has_threshold:
        return NO_THRESHOLD
    falling, suspect = subject.calibration[::-1], subject.had_bad_images
    rank = threshold_rank(len(falling), DEFAULT_RATE)
    height = float(deviations(falling)[rank - 1])
    if subject.run.has_maps:
        standing_out = hot_few(falling, suspect)
    else:
        standing_out = _above_a_gap(falling, rank, _GAP[suspect]) if height >= _DEVIATIONS[suspect] else 0
    finding = f"The threshold lies {height:.1f} deviations above the typical score"
    if standing_out < rank:
        return Outcome("passed", f"{finding}, and no few odd images set it.", figure=height)

    images = subject.calibration_images
    names = list(dict.fromkeys(images.names[::-1][:standing_out])) if images else []
    finding += f", and rests on {counted(len(names) or standing_out, 'odd image')}"
    finding += f": {some(names)}." if names else "."
    way_out = (
        "Whatever is less odd will pass, so look: this folder held other bad images. Remove any that does not belong, "
        "and those that were set aside, and train again with --force."
        if suspect
        else "Whatever is less odd will pass. Remove any that does not belong, and train again with --force; or else "
        "add images."
    )
    return Outcome("failed", finding, way_out, height, names)


def hot_few(falling: Scores, suspect: bool) -> int:
    """How many of the highest heats stand out: by the spread of the rest, or, as parts of several looks make that
    wide, by a gap."""
    bar = _HEAT[suspect]
    return int(max(over_bar(falling, bar).sum(), far_clear(falling, Bar(bar.ratio, 0, _HEAT_GAP)).sum()))


def _above_a_gap(falling: Scores, rank: int, gap: float) -> int:
    """The most of the few highest scores that all lie `gap` times as far above the median as the next does."""
    heights = (falling - np.median(falling))[: min(len(falling) // 5, 3 * rank + 3) + 1]
    ends = np.flatnonzero(heights[:-1] >= gap * heights[1:])
    return int(ends[-1]) + 1 if len(ends) else 0
