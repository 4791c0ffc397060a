from pathlib import Path

import click

from apexctl.cli.options import common_options, device_option
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import file_size, remark, say, show_json


@click.command("export")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="[default: detector.onnx in the run]")
@device_option
@common_options
def command(output: Path | None, device: str | None, run: Path | None, as_json: bool) -> None:
    """Write the whole detector as one ONNX file."""
    from apexctl.engine.stages.export import export

    result = export(output, run=run, device=device, reporter=TerminalReporter())
    if as_json:
        show_json(result)
    else:
        say(f"Wrote {result.output} ({file_size(result.bytes)}).")
        if result.cell:
            say("It maps uint8 pixels [batch, height, width, 3] to class, score, p_value and map.")
        else:
            say(f"It maps uint8 pixels [batch, {result.size}, {result.size}, 3] to class, score and p_value.")
    remark("Next: load it with onnxruntime.InferenceSession; its metadata holds the classes and preprocessing.", "dim")
