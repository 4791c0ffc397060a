from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from apexctl.cli.calibrate import show_calibration
from apexctl.cli.checks import show_checks
from apexctl.cli.options import common_options, data_options, device_option, epochs_option, force_option, settings_from
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import say, show_json, suggest
from apexctl.errors import counted

if TYPE_CHECKING:
    from apexctl.engine.stages.train import Training

_NAMES = 20


@click.command("train")
@data_options
@click.option(
    "--smallest-defect", type=int, metavar="PX", help="The smallest mark to find, in the pictures' own pixels."
)
@epochs_option
@force_option
@click.option("--check", is_flag=True, help="Exit with status 1 if the detector fails a check.")
@device_option
@common_options
def command(
    dataset: str | None,
    recipe: str | None,
    force: bool,
    check: bool,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Train a detector, or resume one; calibrate it, and check it."""
    from apexctl.engine.stages.train import train

    result = train(
        dataset,
        run=run,
        recipe=recipe,
        settings=settings_from(**flags),
        force=force,
        device=device,
        reporter=TerminalReporter(),
    )
    if as_json:
        show_json(result)
    else:
        show_training(result)
    suggest(*(["predict", "NEW_IMAGES"] if result.calibration_images else ["score", "--ood", "SOURCE"]), run=run)
    if check and any(each.status == "failed" for each in result.checks):
        raise click.exceptions.Exit(1)


def show_training(result: "Training") -> None:
    if result.classes == 1:
        say(f"Learnt {counted(result.prototypes, 'mode')} from {counted(result.images['train'], 'image')}.", "bold")
    else:
        learnt = counted(result.classes, "class")
        learnt += f" with {counted(result.prototypes, 'prototype')}" if result.prototypes else ""
        where = counted(result.processes, "process")
        say(f"Trained {learnt} for {counted(result.epochs, 'epoch')} in {where}; final loss {result.loss:.3f}.", "bold")
    if result.trial:
        say(result.trial.sentence())
    if result.foreign:
        say(
            f"Set aside {counted(len(result.foreign), 'image')}, blank or far from all the rest, to neither train nor "
            "calibrate. If such images belong, add --set set_aside=false."
        )
        for name in result.foreign[:_NAMES]:
            say(f"  {name}")
        if len(result.foreign) > _NAMES:
            say(f"  and {len(result.foreign) - _NAMES:,} more; --json lists them all")
    if result.calibration_images:
        show_calibration(result.calibration_images)
        show_checks(result.checks)
    else:
        say("Not calibrated: `predict` needs `apexctl calibrate` on fresh known images first.")
