import csv
import io
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click
from click.core import ParameterSource

from apexctl.cli.options import as_typed, common_options, device_option, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import as_cell, destination, is_main_process, remark, show_table, suggest, to_json
from apexctl.errors import counted
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.engine.stages.predict import Predictions
    from apexctl.report.gallery_page import Gallery
    from apexctl.runtime.detector import Verdict

_BY_SUFFIX = {".json": "json", ".jsonl": "jsonl", ".ndjson": "jsonl"}


@click.command("predict")
@click.argument("sources", nargs=-1, required=True, metavar="PATH...")
@click.option(
    "--false-alarm-rate", "rate", type=float, default=0.05, show_default=True, help="Share of known images to flag."
)
@click.option(
    "--false-discovery-rate",
    "discovery_rate",
    type=float,
    help="Instead, bound the share of known images among those flagged, on average over batches.",
)
@click.option("--format", "form", type=click.Choice(["table", "csv", "jsonl"]), help="[default: table, or by --output]")
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="Write the verdicts to this file.")
@click.option(
    "--report", "page", type=click.Path(dir_okay=False, path_type=Path), help="Write a gallery of flagged images."
)
@click.option(
    "--maps", type=click.Path(file_okay=False, path_type=Path), help="Write a heat map of each image (defects recipe)."
)
@click.option("--check", is_flag=True, help="Exit with status 1 if any image is flagged or unreadable.")
@table_options
@device_option
@common_options
def command(
    sources: tuple[str, ...],
    rate: float,
    discovery_rate: float | None,
    form: str | None,
    output: Path | None,
    page: Path | None,
    maps: Path | None,
    check: bool,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **table: str | None,
) -> None:
    """Give each image a verdict: known (id) or unfamiliar (ood)."""
    from apexctl.engine.stages.predict import Predictions
    from apexctl.report.maps import MapFolder

    if as_json and form:
        raise click.UsageError("Give either --json or --format, not both.")
    if (
        discovery_rate is not None
        and click.get_current_context().get_parameter_source("rate") != ParameterSource.DEFAULT
    ):
        raise click.UsageError("Give either --false-alarm-rate or --false-discovery-rate, not both.")
    form = "json" if as_json else form or (_BY_SUFFIX.get(output.suffix.lower(), "csv") if output else "table")
    rows_on_screen = form in ("csv", "jsonl") and output is None and sys.stdout.isatty()
    folder, reporter = run_folder(run), TerminalReporter(bars=not rows_on_screen)
    predictions = Predictions(
        sources, folder, rate, reporter, discovery_rate=discovery_rate, device=device, table=table
    )
    gallery, counts = _gallery(predictions) if page else None, predictions.counts
    map_folder = MapFolder(maps, predictions, reporter) if maps else None

    def verdicts() -> Iterator["Verdict"]:
        for prediction in predictions:
            if gallery:
                gallery.add(prediction)
            if map_folder and is_main_process():
                map_folder.add(prediction)
            yield prediction.verdict

    with destination(output) as file:
        _write(verdicts(), form, predictions, file)
    _summarise(predictions)
    if page and gallery and is_main_process():
        gallery.write(page, reporter)
    for path in filter(None, (output, page, maps)):
        remark(f"Wrote {path}")
    if page or not counts["ood"]:
        suggest("report", run=run)
    else:
        suggest(
            "predict", *as_typed(leaving_out={"form", "output", "maps", "check", "as_json"}), "--report", "flagged.html"
        )
    if check and counts["ood"] + counts["error"]:
        raise click.exceptions.Exit(1)


def _gallery(predictions: "Predictions") -> "Gallery":
    from apexctl.report.gallery_page import Gallery  # its templates are slow to load

    return Gallery(predictions)


def _summarise(predictions: "Predictions") -> None:
    counts, rate, discovery_rate = predictions.counts, predictions.rate, predictions.discovery_rate
    judged = counts["id"] + counts["ood"]
    meaning = f"If all were known, a false-alarm rate of {100 * rate:g}% would flag about {rate * judged:.1f}."
    if discovery_rate is not None:
        meaning = (
            f"On average over batches, at most {100 * discovery_rate:g}% of the images flagged in this way are known "
            "ones; a batch with no flags counts as 0%. In a batch of only known images, every flag is false."
        )
    unread = f" Could not read {counted(counts['error'], 'file')}." if counts["error"] else ""
    remark(f"Flagged {counts['ood']:,} of {counted(judged, 'image')}. {meaning}{unread}", "bold")
    if (drift := predictions.drift()) and drift.drifted:
        p = "p < 0.001" if drift.p_value < 0.001 else f"p = {drift.p_value:.1g}"
        remark(
            f"The batch has drifted: as a whole it is less familiar than the calibration images ({p}). "
            "Either it holds many OOD images, or conditions have changed and the run needs `apexctl calibrate`.",
            "yellow",
        )
    elif drift:
        remark(f"No drift was detected (p = {drift.p_value:.2f}). That test misses a minority of OOD images.")


def _write(verdicts: Iterable["Verdict"], form: str, predictions: "Predictions", file: TextIO) -> None:
    if form == "json":
        document = {
            "false_alarm_rate": predictions.rate if predictions.discovery_rate is None else None,
            "false_discovery_rate": predictions.discovery_rate,
            "predictions": list(verdicts),
            "drift": predictions.drift(),
        }
        file.write(to_json(document, indent=2) + "\n")
    elif form == "jsonl":
        for verdict in verdicts:
            file.write(to_json(verdict) + "\n")
            file.flush()
    elif form == "csv":
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(encoding="utf-8", errors="backslashreplace")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["path", "verdict", "class", "p_value", "score", "error", "prototype"])
        for v in verdicts:
            writer.writerow([as_cell(v.path), v.verdict, as_cell(v.class_), v.p_value, v.score, v.error, v.prototype])
            file.flush()
    else:
        by_class = predictions.detector.run.has_classes
        rows = [
            (v.path, v.verdict, v.error, "", "")
            if v.error
            else (v.path, v.verdict, v.class_ if by_class else v.prototype, f"{v.p_value:.4f}", f"{v.score:.3f}")
            for v in verdicts
        ]
        show_table(
            ["Image", "Verdict", "Nearest class" if by_class else "Nearest mode", "p-value", "Score"], rows, file
        )
