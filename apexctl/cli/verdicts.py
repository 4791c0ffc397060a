"""How `predict` shows its verdicts, and what it says of them as a whole."""

import csv
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TextIO

from apexctl.cli.terminal import as_cell, remark, show_table
from apexctl.documents import fields_of, to_json
from apexctl.errors import counted

if TYPE_CHECKING:
    from apexctl.engine.batches.tally import Summary
    from apexctl.engine.stages.predict import Predictions
    from apexctl.runtime.detector import Verdict

_COLUMNS = ("path", "verdict", "class", "p_value", "score", "error", "prototype", "frame", "time", "boxes")
_EVENTS_SHOWN = 10


def as_document(predictions: "Predictions", /, **rows: Any) -> dict[str, Any]:
    return {
        "false_alarm_rate": predictions.rate if predictions.discovery_rate is None else None,
        "false_discovery_rate": predictions.discovery_rate,
        **rows,
        **vars(predictions.summary),
    }


def write_verdicts(verdicts: Iterable["Verdict"], form: str, stage: "Predictions", file: TextIO) -> None:
    if form == "json":
        file.write(to_json(as_document(stage, predictions=list(verdicts)), indent=2) + "\n")
    elif form == "jsonl":
        for verdict in verdicts:
            file.write(to_json(verdict) + "\n")
            file.flush()
    elif form == "csv":
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(encoding="utf-8", errors="backslashreplace")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_COLUMNS)
        for v in verdicts:
            boxes = None if v.boxes is None else to_json(v.boxes)
            cells = fields_of(v) | {"path": as_cell(v.path), "class": as_cell(v.class_), "boxes": boxes}
            writer.writerow(cells[name] for name in _COLUMNS)
            file.flush()
    else:
        _show_table(list(verdicts), stage.detector.run.has_classes, file)


def _show_table(verdicts: list["Verdict"], by_class: bool, file: TextIO) -> None:
    columns: dict[str, list[object]] = {
        "Image": [v.path for v in verdicts],
        "Frame": ["" if v.frame is None else v.frame for v in verdicts],
        "Seconds": ["" if v.time is None else f"{v.time:.2f}" for v in verdicts],
        "Verdict": [v.verdict for v in verdicts],
        "Nearest class" if by_class else "Nearest mode": [
            v.error or (v.class_ if by_class else v.prototype) for v in verdicts
        ],
        "p-value": ["" if v.error else f"{v.p_value:.4f}" for v in verdicts],
        "Score": ["" if v.error else f"{v.score:.3f}" for v in verdicts],
    }
    shown = {name: cells for name, cells in columns.items() if name not in ("Frame", "Seconds") or set(cells) - {""}}
    show_table(list(shown), zip(*shown.values(), strict=True), file)


def summarise(predictions: "Predictions") -> None:
    summary, discovery_rate, lines = predictions.summary, predictions.discovery_rate, []
    if summary.images or not (summary.frames or predictions.live):
        lines += [f"Flagged {summary.flagged_images:,} of {counted(summary.images, 'image')}.", *_meaning(predictions)]
    if summary.frames:
        events = f", in {counted(summary.event_count, 'event')}" if summary.event_count else ""
        lines.append(f"Flagged {summary.flagged_frames:,} of {counted(summary.frames, 'frame')}{events}.")
    if summary.dropped_frames is not None:
        lines.append(f"Dropped {counted(summary.dropped_frames, 'frame')} to keep up.")
    if summary.errors:
        lines.append(
            f"Could not read {counted(summary.errors, 'file')}" + (", wholly or in part." if summary.frames else ".")
        )
    remark(" ".join(lines), "bold")
    _list_events(summary)
    if summary.frames and discovery_rate is not None:
        remark("Neighbouring frames are not independent, so the false-discovery rate is not assured here.", "yellow")
    _tell_of_drift(summary)


def _meaning(predictions: "Predictions") -> list[str]:
    rate, summary = predictions.rate, predictions.summary
    if predictions.discovery_rate is None:
        expected = rate * summary.images
        return [f"If all were known, a false-alarm rate of {100 * rate:g}% would flag about {expected:.1f}."]
    promise = (
        f"On average over batches, at most {100 * predictions.discovery_rate:g}% of the images flagged in this way are "
        "known ones; a batch with no flags counts as 0%. In a batch of only known images, every flag is false."
    )
    return [] if summary.frames else [promise]


def _list_events(summary: "Summary") -> None:
    worst = set(sorted(summary.events, key=lambda event: -event.score)[:_EVENTS_SHOWN])
    for event in summary.events:
        if event in worst:
            remark(f"  {event.path}: {event.described()}")
    if summary.event_count > len(worst):
        remark(f"  and {summary.event_count - len(worst):,} with lower scores, which --json lists")


def _tell_of_drift(summary: "Summary") -> None:
    if (drift := summary.drift) and drift.drifted:
        p = "p < 0.001" if drift.p_value < 0.001 else f"p = {drift.p_value:.1g}"
        remark(
            f"The batch has drifted: as a whole it is less familiar than the calibration images ({p}). "
            "Either it holds many OOD images, or conditions have changed and the run needs `apexctl calibrate`.",
            "yellow",
        )
    elif drift:
        remark(f"No drift was detected (p = {drift.p_value:.2f}). That test misses a minority of OOD images.")
