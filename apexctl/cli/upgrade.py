from pathlib import Path

import click

from apexctl.cli.options import common_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import say, show_json, suggest


@click.command("upgrade")
@common_options
def command(run: Path | None, as_json: bool) -> None:
    """Make a run of an earlier release usable without torch.

    It adds two files, and changes no score.
    """
    from apexctl.engine.stages.upgrade import upgrade

    result = upgrade(run=run, reporter=TerminalReporter())
    if as_json:
        show_json(result)
    else:
        added = f"Added {' and '.join(result.added)}. " if result.added else ""
        say(f"{added}{result.run} is in format {result.format}, and works in the light install.")
    suggest("predict", "NEW_IMAGES", run=run)
