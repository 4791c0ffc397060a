"""Whether the false-alarm rate holds on the known test images."""

from collections import Counter
from collections.abc import Sequence

from apexctl.data.samples import Sample, one_of_each
from apexctl.engine.checks.subject import NO_THRESHOLD, Subject
from apexctl.errors import counted
from apexctl.method.statistics.binomial import alarms_p_value
from apexctl.method.statistics.calibration import DEFAULT_RATE
from apexctl.run.checks import Outcome

_LEVEL, _FEWEST_TO_PASS, _FIRST, _TRAINING_IMAGES_EACH = 0.005, 12, 16, 20
_MORE_IMAGES = "Add a test split, or more images."
_WORTH_OF_A_GROUP = 4  # the most independent images that the frames of one group are taken for


def check_false_alarms(subject: Subject) -> Outcome:
    if not subject.has_threshold:
        return NO_THRESHOLD
    splits, images = subject.splits, subject.calibration_images
    calibrating = set(images.digests if images else ())
    fresh = _few_of_each_group([sample for sample in one_of_each(splits.test) if sample.digest not in calibrating])
    first = _FIRST + len(splits.train) // _TRAINING_IMAGES_EACH
    flagged = subject.flagged_until(fresh, first, lambda share: share <= 1.5 * DEFAULT_RATE)
    if not flagged:
        return Outcome("not possible", "There are no fresh known test images.", _MORE_IMAGES)

    alarms = [name for name, is_flagged in flagged.items() if is_flagged]
    share = len(alarms) / len(flagged)
    finding = f"At a rate of {DEFAULT_RATE:.0%} it flags {len(alarms)} of {counted(len(flagged), 'known test image')}"
    finding += f" ({share:.0%})" + (f", drawn from {len(splits.test):,}." if len(flagged) < len(splits.test) else ".")
    own = [sample for sample in splits.train + splits.calibration if sample.digest in calibrating]
    worth = len(subject.calibration) - len(own) + len(_few_of_each_group(own))
    if alarms_p_value(len(alarms), len(flagged), DEFAULT_RATE, len(subject.calibration), worth) > _LEVEL:
        if len(flagged) < _FEWEST_TO_PASS:  # so few can show a rate that is far off, but not one that holds
            return Outcome("not possible", f"{finding} That is too few to tell.", _MORE_IMAGES, share)
        return Outcome("passed", finding, figure=share)
    way_out = (
        "If several training images show one object or scene, train again with --group-by. If new images will be like "
        "the test images and unlike the training ones, run `apexctl calibrate` on some."
    )
    return Outcome("failed", finding, way_out, share, alarms)


def _few_of_each_group(samples: Sequence[Sample]) -> list[Sample]:
    taken, kept = Counter[str](), []
    for sample in samples:
        taken[sample.group] += 1
        kept += [sample] * (taken[sample.group] <= _WORTH_OF_A_GROUP)
    return kept
