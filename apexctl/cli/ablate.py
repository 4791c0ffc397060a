import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import click

from apexctl.cli.options import (
    common_options,
    data_options,
    device_option,
    epochs_option,
    evaluation_options,
    settings_from,
)
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import destination, is_main_process, remark, show_table, suggest
from apexctl.documents import to_json
from apexctl.errors import counted
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.engine.stages.ablate import Study
    from apexctl.method.statistics.comparison import Summary

_BY_SUFFIX = {".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex"}
# By study: a figure's name, its heading and its decimals.
_OF_K = {"prototypes": ("Prototypes", 0), "collisions": ("Collisions", 1)}
_EXTRA_COLUMNS = {
    "methods": {"accuracy": ("Accuracy", 1)},
    **{study: _OF_K | {"min_separation": ("Lowest separation", 3)} for study in ("k-strategy", "fixed-k")},
    "collisions": _OF_K
    | {"min_separation": ("Lowest separation", 3), "min_separation_ever": ("Lowest in training", 3)}
    | {"collisions_ever": ("Most collisions in training", 1), "unused": ("Unused", 0)},
    "modes": _OF_K | {"counts_recovered": ("True K, %", 0), "count_correlation": ("Rank correlation", 2)},
}


@click.command("ablate")
@click.argument("study")
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True, help="How many seeds to run.")
@data_options
@epochs_option
@evaluation_options
@click.option(
    "--format", "form", type=click.Choice(["table", *_BY_SUFFIX.values()]), help="[default: table, or by --output]"
)
@click.option("--output", type=click.Path(dir_okay=False, path_type=Path), help="Write the result to this file.")
@device_option
@common_options
def command(
    study: str,
    seeds: int,
    dataset: str | None,
    recipe: str | None,
    ood: list[str],
    limit: int | None,
    id_limit: int | None,
    form: str | None,
    output: Path | None,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Run one of the paper's studies over several seeds.

    STUDY is methods, k-strategy, fixed-k, quality-terms, alpha, modes or collisions.
    """
    from apexctl.engine.open_run import Request
    from apexctl.engine.stages.ablate import ablate

    request = Request(run_folder(run), dataset, recipe, settings_from(**flags))
    result = ablate(study, request, seeds, ood, limit, id_limit, device, TerminalReporter())
    form = "json" if as_json else form or _BY_SUFFIX.get(output.suffix.lower() if output else "", "table")
    with destination(output) as file:
        _write(result, form, file)
    if is_main_process() and any(row.histories for row in result.rows):
        _tell_of_histories(result, request.folder)
    baselines = " or ".join(f'"{row.variant}"' for row in result.rows if row.figures["auroc"].difference is None)
    remark(
        f"Mean over {', '.join(result.ood)}; ± is the standard deviation over {counted(seeds, 'seed')}. A difference "
        f"from {baselines} is paired by seed; if its 95% interval holds 0, it may be noise. "
        f"FPR95 is {result.fpr95_meaning}."
    )
    if result.published_caveats:
        remark(f"This is not the paper's setting: {'; '.join(result.published_caveats)}.", "yellow")
    suggest("report", run=run)


def _tell_of_histories(result: "Study", folder: Path) -> None:
    from apexctl.report.collision_chart import write_collision_chart

    for row in result.rows:
        for each in row.histories:
            pairs = ", ".join(f'"{p.class_a}" and "{p.class_b}" ({p.separation:.3f})' for p in each.closest)
            remark(f"Closest classes under {row.variant}, seed {each.seed}: {pairs}.")
    remark(f"Separation and collisions through training are drawn in {write_collision_chart(result, folder)}.")


def _spread(summary: "Summary | None", digits: int) -> str:
    if summary is None:
        return ""
    return f"{summary.mean:.{digits}f}" + ("" if summary.std is None else f" ± {summary.std:.{digits}f}")


def _difference(summary: "Summary") -> str:
    if summary.difference is None:
        return ""
    interval = " ({:+.2f}, {:+.2f})".format(*summary.difference_ci) if summary.difference_ci else ""
    return f"{summary.difference:+.2f}{interval}"


def _cells(result: "Study") -> list[list[str]]:
    """The header and the rows."""
    extra = _EXTRA_COLUMNS.get(result.study, {})
    table = [["Variant", "FPR95", "Difference", "AUROC", "Difference", *(title for title, _ in extra.values())]]
    for row in result.rows:
        main = [
            cell
            for name in ("fpr95", "auroc")
            for cell in (_spread(row.figures[name], 2), _difference(row.figures[name]))
        ]
        table.append(
            [row.variant, *main, *(_spread(row.figures.get(name), digits) for name, (_, digits) in extra.items())]
        )
    if any(row.published for row in result.rows):
        printed = ["Published FPR95 / AUROC", *(row.published.text if row.published else "" for row in result.rows)]
        return [[*cells, cell] for cells, cell in zip(table, printed, strict=True)]
    return table


def _write(result: "Study", form: str, file: TextIO) -> None:
    header, *rows = _cells(result)
    if form == "json":
        file.write(to_json(result, indent=2) + "\n")
    elif form == "csv":
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            ["variant", "scorer", "figure", "mean", "std", "difference", "difference_low", "difference_high"]
        )
        for row in result.rows:
            for name, s in row.figures.items():
                writer.writerow(
                    [row.variant, row.scorer, name, s.mean, s.std, s.difference, *(s.difference_ci or ("", ""))]
                )
    elif form == "markdown":
        rule = ["---", *["---:"] * (len(header) - 1)]
        file.writelines(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *rows))
    elif form == "latex":
        top, *body = (" & ".join(cells).replace("±", r"$\pm$") + r" \\" for cells in (header, *rows))
        columns = "l" + "r" * (len(header) - 1)
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", top, r"\hline", *body, r"\hline", r"\end{tabular}"]
        file.write("\n".join(lines) + "\n")
    else:
        show_table(header, rows, file)
