import csv
import io
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click

from apexctl.cli.options import as_typed, common_options, device_option, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import as_cell, destination, is_main_process, remark, show_table, suggest, to_json
from apexctl.errors import counted
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.detector import Verdict

_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl"}


@click.command("predict")
@click.argument("sources", nargs=-1, required=True, metavar="PATH...")
@click.option(
    "--false-alarm-rate", "rate", type=float, default=0.05, show_default=True, help="Share of known images to flag."
)
@click.option("--format", "form", type=click.Choice(["table", "csv", "jsonl"]), help="[default: table, or by --output]")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="Write the verdicts to this file.")
@click.option(
    "--report", "page", type=click.Path(dir_okay=False, path_type=Path), help="Write a gallery of flagged images."
)
@click.option("--check", is_flag=True, help="Exit with status 1 if any image is flagged or unreadable.")
@table_options
@device_option
@common_options
def command(
    sources: tuple[str, ...],
    rate: float,
    form: str | None,
    output: Path | None,
    page: Path | None,
    check: bool,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **table: str | None,
) -> None:
    """Give each image a verdict: known (id) or unfamiliar (ood)."""
    from apexctl.engine.stages.predict import predict
    from apexctl.report.gallery_page import Gallery

    if as_json and form:
        raise click.UsageError("Give either --json or --format, not both.")
    form = "json" if as_json else form or (_BY_SUFFIX.get(output.suffix.lower(), "csv") if output else "table")
    rows_on_screen = form in ("csv", "jsonl") and output is None and sys.stdout.isatty()
    folder, reporter = run_folder(run), TerminalReporter(bars=not rows_on_screen)
    predictions, gallery = predict(sources, folder, rate, reporter, device, table), Gallery(folder, rate)

    def verdicts() -> Iterator["Verdict"]:
        for prediction in predictions:
            gallery.add(prediction)
            yield prediction.verdict

    with destination(output) as file:
        _write(verdicts(), form, rate, file)
    counts = gallery.counts
    judged = counts["id"] + counts["ood"]
    remark(
        f"Flagged {counts['ood']:,} of {counted(judged, 'image')}. If all were known, a false-alarm rate of "
        f"{100 * rate:g}% would flag about {rate * judged:.1f}."
        + (f" Could not read {counted(counts['error'], 'file')}." if counts["error"] else ""),
        "bold",
    )
    if page and is_main_process():
        gallery.write(page, reporter)
    for path in filter(None, (output, page)):
        remark(f"Wrote {path}")
    if page or not counts["ood"]:
        suggest("report", run=run)
    else:
        suggest("predict", *as_typed(leaving_out={"form", "output", "check", "as_json"}), "--report", "flagged.html")
    if check and counts["ood"] + counts["error"]:
        raise click.exceptions.Exit(1)


def _write(verdicts: Iterable["Verdict"], form: str, rate: float, file: TextIO) -> None:
    if form == "json":
        file.write(to_json({"false_alarm_rate": rate, "predictions": list(verdicts)}, indent=2) + "\n")
    elif form == "jsonl":
        for verdict in verdicts:
            file.write(to_json(verdict) + "\n")
            file.flush()
    elif form == "csv":
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(encoding="utf-8", errors="backslashreplace")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "verdict", "class", "p_value", "score", "error"])
        for v in verdicts:
            writer.writerow([as_cell(v.path), v.verdict, as_cell(v.class_), v.p_value, v.score, v.error])
            file.flush()
    else:
        rows = [
            (v.path, v.verdict, v.error, "", "")
            if v.error
            else (v.path, v.verdict, v.class_, f"{v.p_value:.4f}", f"{v.score:.3f}")
            for v in verdicts
        ]
        show_table(["Image", "Verdict", "Nearest class", "p-value", "Score"], rows, file)
