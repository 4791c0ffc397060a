"""The upgrade stage: giving a run of an earlier format the graphs that the runtime needs."""

from dataclasses import dataclass
from pathlib import Path

from apexctl.errors import ApexError, needing_full_install
from apexctl.locations import run_folder
from apexctl.progress import Reporter
from apexctl.run.record import Run
from apexctl.run.writing import writing


@dataclass(frozen=True)
class Upgrade:
    """`added` names the files that are new."""

    run: Path
    format: int
    added: list[str]


def upgrade(*, run: Path | None, reporter: Reporter) -> Upgrade:
    folder = run_folder(run)
    Run.trained(folder)
    with writing(folder):
        opened = Run.trained(folder)
        before = set(opened.record.checksums)
        record = with_graphs(opened, reporter).record
    if not opened.has_graphs:
        raise ApexError(f"The run in {folder} still needs the full install; the warning above says why.")
    return Upgrade(folder, record.format, sorted(set(record.checksums) - before))


def with_graphs(run: Run, reporter: Reporter) -> Run:
    """The run, upgraded if it has to be. Call it under the run's lock."""
    if run.has_graphs:
        return run
    with needing_full_install(f"The run in {run.folder} has no ONNX graphs. Adding them"):
        from apexctl.building.graphs import add_graphs

    return add_graphs(run, reporter)
