"""Every check, in the order in which they are shown. A new one is a function of a `Subject`, and a row."""

from collections.abc import Callable
from dataclasses import replace

from apexctl.data.splits import Splits
from apexctl.engine.checks.false_alarms import check_false_alarms
from apexctl.engine.checks.made_up import check_made_up
from apexctl.engine.checks.new_classes import check_new_classes
from apexctl.engine.checks.recall import check_recall
from apexctl.engine.checks.subject import Subject
from apexctl.engine.checks.threshold import check_threshold
from apexctl.engine.located import located_splits
from apexctl.progress import Reporter
from apexctl.run.checks import Check, Outcome, write_checks
from apexctl.run.lessons import not_taught
from apexctl.run.record import Run
from apexctl.runtime.model import Model

CHECKS: dict[str, Callable[[Subject], Outcome]] = {
    "false alarms": check_false_alarms,
    "threshold": check_threshold,
    "made-up pictures": check_made_up,
    "new classes": check_new_classes,
    "recall": check_recall,
}


def run_checks(run: Run, model: Model, reporter: Reporter, splits: Splits | None = None) -> list[Check]:
    """What each check finds of a trained run and its `model`, which is also stored in the run.

    One process calls it. Embeddings are cached, so after a new scorer or calibration it takes a moment.
    """
    splits = splits or located_splits(run, reporter)
    splits = replace(splits, test=not_taught(splits.test, run.folder), faulty=not_taught(splits.faulty, run.folder))
    subject, checks = Subject(run, model, splits), []
    with reporter.task("Checking the detector", len(CHECKS)) as advance:
        for name, check in CHECKS.items():
            checks.append(Check(name, *check(subject)))
            advance()
    write_checks(run, checks)
    return checks
