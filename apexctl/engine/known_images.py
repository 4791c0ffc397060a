"""Which images of a source a run may take as known ones."""

from dataclasses import replace

from apexctl.data.sources.faults.words import names_good
from apexctl.data.sources.listing import Entry, class_name, report_skipped
from apexctl.progress import Reporter
from apexctl.run.record import Run


def only_known(entries: list[Entry], run: Run, reporter: Reporter) -> list[Entry]:
    """The entries less faulty ones and those of other classes.

    If no label is a known class, the folders mean something else.
    """
    recipe, spelling = run.settings, {class_name(name): name for name in run.classes}
    faulty = {
        entry for entry in entries if entry.fault and not (entry.label == entry.fault and entry.label in spelling)
    }
    report_skipped(((entry.name, "faulty") for entry in entries if entry in faulty), reporter)
    entries = [replace(e, label=spelling.get(e.label or "", e.label)) for e in entries if e not in faulty]
    labels = {entry.label for entry in entries if entry.label}
    known = labels & set(run.classes if recipe.labels else map(class_name, recipe.classes))
    if not known and not run.has_classes:
        known = set(filter(names_good, labels))
    others = labels - known if known else labels & set(map(class_name, recipe.leave_out))
    report_skipped(((name, "a class that the run did not train on") for name in sorted(others)), reporter)
    return [entry for entry in entries if entry.label not in others]
