from pathlib import Path

import click

from apexctl.cli.options import common_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import file_size, say, show_json, suggest


@click.command("report")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="[default: report.html in the run]")
@common_options
def command(output: Path | None, run: Path | None, as_json: bool) -> None:
    """Show what the model learnt, as one HTML page."""
    from apexctl.report.run_page import report

    page = report(output, run=run, reporter=TerminalReporter())
    if as_json:
        show_json({"output": page, "bytes": page.stat().st_size})
    else:
        say(f"Wrote {page} ({file_size(page.stat().st_size)}). Open it in a browser.")
    suggest("predict", "NEW_IMAGES", "--report", "flagged.html", run=run)
