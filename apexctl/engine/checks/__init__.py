"""Testing a finished detector. Like a verdict, it needs no torch."""

from apexctl.engine.checks.table import run_checks

__all__ = ["run_checks"]
