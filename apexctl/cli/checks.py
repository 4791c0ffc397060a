"""Printing what the checks found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from apexctl.cli.terminal import say

if TYPE_CHECKING:
    from apexctl.run.checks import Check

_FIGURES = {"threshold": "{:.1f} deviations", "new classes": "AUROC {:.0f}"}
_SHARE = "{:.0%} flagged"


def show_checks(checks: Sequence["Check"]) -> None:
    """Each failed check in full, after one line for all the others."""
    passed = [
        f"{check.name} ({_FIGURES.get(check.name, _SHARE).format(check.figure)})"
        for check in checks
        if check.status == "passed"
    ]
    undone = [check.name for check in checks if check.status == "not possible"]
    parts = [f"Checks passed: {', '.join(passed) or 'none'}."]
    parts += [f"Not possible: {', '.join(undone)}; the report says why."] if undone else []
    say(" ".join(parts))
    for check in (check for check in checks if check.status == "failed"):
        say(f"FAILED check of {check.name}. {check.finding} {check.way_out}", "bold red")
