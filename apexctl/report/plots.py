"""The charts, as SVG data URIs. Text in them is never read as markup."""

import functools
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from sklearn.metrics import roc_curve
from torch import Tensor

from apexctl.method.statistics.calibration import Scores
from apexctl.report.page import data_uri

Arguments = ParamSpec("Arguments")
_BLUE, _INK = "#2f6fdb", "#1d2430"
_OTHERS = ("#d9480f", "#8f4bc4", "#1a936f", "#b8860b", "#c2255c", "#5c677d")
_STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "apexctl",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#98a2b3",
    "legend.frameon": False,
    "legend.fontsize": 9,
}
_FEW_CLASSES = 12  # on the map, more than these are named only where there is room


def as_svg(draw: Callable[[Figure], None], size: tuple[float, float] = (4.8, 3.4)) -> bytes:
    """What `draw` puts on a figure of `size` inches, in the charts' style."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, svg = Figure(figsize=size, layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return svg.getvalue()


def _chart(draw: Callable[Concatenate[Axes, Arguments], None]) -> Callable[Arguments, str]:
    @functools.wraps(draw)
    def render(*args: Arguments.args, **kwargs: Arguments.kwargs) -> str:
        return data_uri(as_svg(lambda figure: draw(figure.add_subplot(), *args, **kwargs)), "svg+xml")

    return render


def _label(text: str) -> str:
    """Short, printable, and not starting with the underscore that would hide it from a legend."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    text = text if len(text) <= 26 else f"…{text[-25:]}"
    return f" {text}" if text.startswith("_") else text


@_chart
def histogram(axes: Axes, known: Scores, ood: Mapping[str, Scores], scorer: str, threshold: float | None) -> None:
    everything = np.concatenate([known, *ood.values(), [] if threshold is None else [threshold]])
    logarithmic = everything.min() > 0 and everything.max() > 50 * everything.min()
    edges = (np.geomspace if logarithmic else np.linspace)(everything.min(), everything.max() + 1e-6, 41)
    for index, (name, scores) in enumerate([("known images", known), *ood.items()]):
        shares = np.histogram(scores, edges)[0] * 100 / len(scores)
        if index:
            axes.stairs(shares, edges, color=_OTHERS[(index - 1) % len(_OTHERS)], linewidth=1.5, label=_label(name))
        else:
            axes.stairs(shares, edges, color=_BLUE, fill=True, alpha=0.4, label=name)
    if threshold is not None:
        axes.axvline(threshold, color=_INK, linestyle="--", linewidth=1, label="threshold")
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=f"{scorer} score (higher is stranger)", ylabel="% of the set")
    axes.figure.legend(loc="outside upper center", ncols=3 if max(map(len, ood), default=0) < 14 else 2)


@_chart
def roc(axes: Axes, known: Scores, ood: Mapping[str, Scores]) -> None:
    for index, (name, scores) in enumerate(ood.items()):
        alarms, caught, _ = roc_curve([0] * len(known) + [1] * len(scores), np.concatenate([known, scores]))
        axes.plot(100 * alarms, 100 * caught, color=_OTHERS[index % len(_OTHERS)], label=_label(name))
    axes.plot([0, 100], [0, 100], color="#c3c9d4", linestyle=":")
    axes.set(xlabel="% of known images flagged", ylabel="% of OOD images caught")
    axes.legend(loc="lower right")


@_chart
def curves(axes: Axes, log: Sequence[Mapping[str, float]], names: Sequence[str], title: str) -> None:
    for name, colour in zip(names, (_BLUE, *_OTHERS), strict=False):
        marker = "o" if len(log) < 10 else ""
        axes.plot([row["epoch"] for row in log], [row[name] for row in log], color=colour, marker=marker, label=name)
    axes.set(xlabel="epoch", ylabel=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(names) > 1:
        axes.legend()


@_chart
def embedding_map(
    axes: Axes, points: np.ndarray[Any, Any], labels: Tensor, images: int, classes: Sequence[str]
) -> None:
    """The first `images` points are images, and the rest prototypes."""
    axes.figure.set_size_inches(6.4, 5)  # type: ignore[union-attr]
    palette = mpl.colormaps["tab10" if len(classes) <= 10 else "tab20"]
    colours, few = palette(labels.numpy() % palette.N), len(classes) <= _FEW_CLASSES
    x, y = points.T
    axes.scatter(x[:images], y[:images], c=colours[:images], s=9, alpha=0.6, linewidths=0, rasterized=True)
    axes.scatter(
        x[images:], y[images:], c=colours[images:], s=45 if few else 12, marker="D", edgecolors=_INK, linewidths=0.6
    )
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    taken, room = np.empty((0, 2)), np.ptp(points, axis=0) * (0.2, 0.07)
    for label in labels.unique().tolist():
        place = np.median(points[(labels == label).numpy()], axis=0)
        if few or (np.abs(taken - place) > room).any(axis=1).all():
            taken = np.vstack([taken, place])
            name = _label(classes[label])
            axes.annotate(name, tuple(place), (0, 9), textcoords="offset points", ha="center", bbox=box)
    axes.set_axis_off()


@_chart
def study(axes: Axes, result: Mapping[str, Any]) -> None:
    rows = {row["variant"]: row["figures"]["auroc"] for row in result["rows"]}
    baselines = [name for name, auroc in rows.items() if auroc["difference"] is None]
    compared = {name: auroc for name, auroc in rows.items() if name not in baselines}
    for position, auroc in enumerate(compared.values()):
        margin = auroc["difference_ci"][1] - auroc["difference"] if auroc["difference_ci"] else None
        axes.errorbar(auroc["difference"], position, xerr=margin, fmt="o", color=_BLUE, capsize=3)
    axes.axvline(0, color=_INK, linewidth=1)
    axes.set_yticks(range(len(compared)), list(compared))
    axes.invert_yaxis()
    axes.set_xlabel(f"AUROC minus that of {' or '.join(baselines)}")
