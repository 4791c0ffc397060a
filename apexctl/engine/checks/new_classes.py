"""Whether a class that the detector has not learnt would stand out. The run's trial has the estimate."""

from apexctl.engine.checks.subject import Subject
from apexctl.run.checks import Outcome

LEAST_AUROC = 65


def check_new_classes(subject: Subject) -> Outcome:
    run, trial = subject.run, subject.run.trial
    if not run.has_classes:  # clusters are found by how far apart they lie, so leaving one out would flatter
        return Outcome("not possible", "There is no second class to leave out.", "Run `apexctl score --ood FOLDER`.")
    if trial is None:
        way_out = "Train with --leave-out CLASS, and run `apexctl score`."
        return Outcome("not possible", "This recipe, or so few images, allows no trial.", way_out)

    finding = f"A class that is left out is told from the rest with an AUROC of about {trial.auroc:.0f}"
    if trial.auroc >= LEAST_AUROC:
        return Outcome("passed", f"{finding}.", figure=trial.auroc)
    way_out = (
        "Check the labels, crop the pictures to what matters, or add images. For small faults, use --recipe defects."
    )
    return Outcome("failed", f"{finding}, where guessing gives 50.", way_out, trial.auroc)
