"""The collisions study's picture: a line for each run."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apexctl.method.ratings import COLLISION_THRESHOLD
from apexctl.report.plots import as_svg
from apexctl.run.files import STUDIES
from apexctl.storage import write_bytes

if TYPE_CHECKING:
    from apexctl.engine.stages.ablate import Study

_COLOURS = ("#d9480f", "#2f6fdb")


def write_collision_chart(study: "Study", run: Path) -> Path:
    """The path of the SVG file, which lies beside the study's figures."""
    path = run / STUDIES / f"{study.study}.svg"
    write_bytes(path, as_svg(lambda figure: _draw(figure, study), size=(8.4, 3.4)))
    return path


def _draw(figure: Figure, study: "Study") -> None:
    left, right = figure.subplots(1, 2, sharex=True)
    for row, colour, line in zip(study.rows, _COLOURS, ("-", "--"), strict=True):
        for index, run in enumerate(row.histories):
            style = {"color": colour, "linestyle": line, "linewidth": 1.2, "marker": "o" if len(run.steps) < 10 else ""}
            left.plot(run.steps, run.min_separation, label=None if index else row.variant, **style)
            right.plot(run.steps, run.collisions, **style)
    left.axhline(COLLISION_THRESHOLD, color="#1d2430", linestyle=":", linewidth=1, label="collision threshold")
    left.set(xscale="log", xlabel="step", ylabel="lowest separation")
    left.set_yscale("symlog", linthresh=COLLISION_THRESHOLD, linscale=0.3)
    left.set_ylim(0, 2)
    left.yaxis.set_major_formatter("{x:g}")
    left.xaxis.set_major_formatter("{x:,.0f}")

    most = max(1, *(max(run.collisions) for row in study.rows for run in row.histories))
    right.set(xlabel="step", ylabel="colliding prototypes", ylim=(-0.04 * most, 1.04 * most))
    right.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=3)
