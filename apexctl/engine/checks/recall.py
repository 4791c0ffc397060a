"""Whether the faulty images that the source holds are flagged."""

from apexctl.data.samples import subset
from apexctl.engine.checks.subject import NO_THRESHOLD, Subject
from apexctl.errors import counted
from apexctl.method.statistics.binomial import at_most
from apexctl.run.checks import Outcome

_LEAST_RECALL, _LEVEL, _FIRST, _TRAINING_IMAGES_EACH, _MOST = 0.5, 0.05, 6, 32, 48


def check_recall(subject: Subject) -> Outcome:
    if not subject.has_threshold:
        return NO_THRESHOLD
    faulty = subset(subject.splits.faulty, _MOST, 0, keep_shares=True)
    first = max(_FIRST, len(subject.splits.train) // _TRAINING_IMAGES_EACH)
    flagged = subject.flagged_until(faulty, first, lambda share: share > _LEAST_RECALL)
    if not flagged:
        way_out = "Put some in a folder named bad, or run `apexctl score --ood FOLDER`."
        return Outcome("not possible", "There are no faulty images.", way_out)

    caught, total = sum(flagged.values()), len(subject.splits.faulty)
    finding = f"It catches {caught} of {counted(len(flagged), 'faulty image')}"
    finding += f", drawn from {total:,}." if len(flagged) < total else "."
    if caught and at_most(caught, len(flagged), _LEAST_RECALL) > _LEVEL:
        return Outcome("passed", finding, figure=caught / len(flagged))
    way_out = (
        "Add good images, or raise image_size" if subject.run.has_maps else "For small faults, use --recipe defects"
    )
    missed = [name for name, is_flagged in flagged.items() if not is_flagged]
    return Outcome("failed", finding, f"{way_out}. `apexctl score` tests them all.", caught / len(flagged), missed)
