"""Printing what the checks found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from apexctl.cli.terminal import say

if TYPE_CHECKING:
    from apexctl.run.checks import Check


def show_checks(checks: Sequence["Check"]) -> None:
    """A line for each check: a quiet one, unless it failed."""
    for check in checks:
        if check.status == "failed":
            say(f"Check of {check.name}: FAILED. {check.finding} {check.way_out}", "bold red")
        else:
            say(f"Check of {check.name}: {check.status}. {check.finding} {check.way_out}".strip(), "dim")
