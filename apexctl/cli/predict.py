import io
import os
import re
import signal
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import click
from click.core import ParameterSource

from apexctl.cli.options import as_typed, common_options, device_option, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import destination, is_main_process, remark, show_json, suggest
from apexctl.cli.verdicts import as_document, summarise, write_verdicts
from apexctl.errors import ApexError
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.engine.stages.predict import Predictions
    from apexctl.report.verdicts_page import VerdictsPage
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
@click.option(
    "--output",
    type=click.Path(readable=False),
    metavar="FILE_OR_DIR/",
    help="Write the verdicts to a file, or to a folder of Parquet parts that can be resumed.",
)
@click.option(
    "--report", "page", type=click.Path(dir_okay=False, path_type=Path), help="Write a page to review the verdicts."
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
    output: str | None,
    page: Path | None,
    maps: Path | None,
    check: bool,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **table: Any,
) -> None:
    """Give each image a verdict: known (id) or unfamiliar (ood).

    A PATH is a picture, a stack, a video, a folder, an archive or a table; or an address such as s3://bucket/photos
    or rtsp://camera/stream.
    """
    from apexctl.data.buckets import without_secrets
    from apexctl.data.frames.live import is_live
    from apexctl.engine.stages.predict import Predictions
    from apexctl.report.maps import MapFolder

    parts = output if output and _is_folder(output) else None
    _refuse_conflicts(click.get_current_context(), into_parts=bool(parts))
    usual = _BY_SUFFIX.get(Path(output).suffix.lower(), "csv") if output else "csv" if is_live(sources[0]) else "table"
    form = "json" if as_json else form or usual
    rows_on_screen = form in ("csv", "jsonl") and output is None and sys.stdout.isatty()
    reporter = TerminalReporter(bars=not rows_on_screen)
    predictions = Predictions(
        sources,
        run_folder(run),
        rate,
        reporter,
        discovery_rate=discovery_rate,
        device=device,
        table=table,
        parts=parts,
        pictures=bool(page or maps),
    )
    review = _review(predictions, reporter) if page else None
    map_folder = MapFolder(maps, predictions, reporter) if maps else None

    def verdicts() -> Iterator["Verdict"]:
        for prediction in predictions:
            if review:
                review.add(prediction)
            if map_folder and (parts or is_main_process()):
                map_folder.add(prediction)
            yield prediction.verdict

    if parts:
        deque(verdicts(), maxlen=0)
        if as_json:
            show_json(as_document(predictions))
    else:
        with _stopping(predictions.live.stop if predictions.live else None), _destination(output) as file:
            write_verdicts(verdicts(), form, predictions, file)
    summary = predictions.summary
    summarise(predictions)
    if page and review and is_main_process():
        review.write(page, run)
    for path in filter(None, (output, page, maps)):
        remark(f"Wrote {without_secrets(str(path))}")
    if page:
        suggest("teach", "corrections.csv", run=run)
    elif parts or predictions.live or not summary.flagged:
        suggest("report", run=run)
    else:
        again = as_typed(leaving_out={"form", "output", "maps", "check", "as_json"})
        suggest("predict", *map(without_secrets, again), "--report", "flagged.html")
    broke_off = predictions.live and predictions.live.broke_off  # so that a supervisor starts it again
    if broke_off or (check and summary.flagged + summary.errors):
        raise click.exceptions.Exit(1)


def _is_folder(output: str) -> bool:
    return output.endswith(("/", os.sep)) or Path(output).is_dir() or bool(re.fullmatch(r"\w+://[^/]+", output))


def _refuse_conflicts(context: click.Context, into_parts: bool) -> None:
    given = context.params
    if given["as_json"] and given["form"]:
        raise click.UsageError("Give either --json or --format, not both.")
    if given["discovery_rate"] is not None and context.get_parameter_source("rate") != ParameterSource.DEFAULT:
        raise click.UsageError("Give either --false-alarm-rate or --false-discovery-rate, not both.")
    if into_parts and given["form"]:
        raise click.UsageError("An --output folder is always Parquet. Leave out --format, or name a file.")
    if not (into_parts or given["form"] or given["as_json"]) and str(given["output"]).lower().endswith(".parquet"):
        raise click.UsageError("Parquet is written as a folder of parts. End --output with a slash.")
    if into_parts and given["page"]:
        raise click.UsageError(
            "A page would miss what earlier launches and other processes flagged. Leave out --report; afterwards, "
            "give it to `apexctl predict` with a table of the flagged paths."
        )
    for flag, path in (("--report", given["page"]), ("--maps", given["maps"])):
        if path and path.parts and len(path.parts[0]) > 2 and path.parts[0].endswith(":"):
            raise click.UsageError(f"{flag} writes to a disk, not to an address. Give a local path, and copy it.")


@contextmanager
def _destination(output: str | None) -> Iterator[TextIO]:
    from apexctl.data.buckets import Bucket, is_address

    if output and is_address(output) and is_main_process():
        bucket, text = Bucket(output), io.StringIO()
        bucket.itself()  # wrong keys should show before the work, not after it
        yield text
        content = text.getvalue().encode(errors="backslashreplace")
        try:
            bucket.write("", content)
        except ApexError as error:
            with tempfile.NamedTemporaryFile(prefix="verdicts-", suffix=Path(bucket.name).suffix, delete=False) as kept:
                kept.write(content)
            raise type(error)(f"{error} The verdicts are kept in {kept.name}.") from error
    else:
        with destination(Path(output) if output else None) as file:
            yield file


@contextmanager
def _stopping(stop: Callable[[], None] | None) -> Iterator[None]:
    """Ctrl-C or SIGTERM is how a live stream ends, so it gets its summary and its files."""
    numbers = (signal.SIGINT, signal.SIGTERM) if stop else ()
    before = {number: signal.signal(number, lambda *_: stop and stop()) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _review(predictions: "Predictions", reporter: TerminalReporter) -> "VerdictsPage":
    from apexctl.report.verdicts_page import VerdictsPage  # its templates are slow to load

    return VerdictsPage(predictions, reporter)
