from pathlib import Path
from typing import Any

import click

from apexctl.cli.checks import show_checks
from apexctl.cli.options import common_options, device_option, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import say, show_json, suggest
from apexctl.errors import counted


@click.command("calibrate")
@click.argument("source")
@table_options
@device_option
@common_options
def command(source: str, device: str | None, run: Path | None, as_json: bool, **table: Any) -> None:
    """Set the thresholds anew, on known images that training never saw."""
    from apexctl.engine.stages.calibrate import calibrate

    result = calibrate(source, run=run, table=table, device=device, reporter=TerminalReporter())
    if as_json:
        show_json(result)
    else:
        show_calibration(result.images)
        show_checks(result.checks)
    suggest("predict", "NEW_IMAGES", run=run)


def show_calibration(images: int) -> None:
    say(f"Calibrated on {counted(images, 'image')}, enough for false-alarm rates down to {1 / (images + 1):.2%}.")
