from pathlib import Path

import click

from apexctl.cli.options import common_options, device_option, force_option
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.score import show_evaluation
from apexctl.cli.terminal import remark, show_json, suggest
from apexctl.locations import run_folder


@click.command("demo")
@force_option
@device_option
@common_options
def command(force: bool, device: str | None, run: Path | None, as_json: bool) -> None:
    """Try everything on handwritten digits, in about a minute.

    Unless a run folder is given, the demo uses ./apex-demo, and leaves ./apex-run free for your own images.
    """
    from apexctl.engine.stages.demo import demo
    from apexctl.report.run_page import report

    folder, reporter = run_folder(run, default="apex-demo"), TerminalReporter()
    result = demo(folder, force, device, reporter)
    page = report(run=folder, reporter=reporter)
    if as_json:
        show_json(result)
    else:
        show_evaluation(result)
    remark(f"Wrote {page}. Open it in a browser.")
    suggest("quality", run=folder)
