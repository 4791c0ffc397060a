from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from apexctl.cli.options import comma_list, common_options, evaluation_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import say, show_json, show_table, suggest

if TYPE_CHECKING:
    from apexctl.engine.stages.score import Evaluation


@click.command("score")
@evaluation_options
@click.option("--id", "known", metavar="SOURCE", help="The known images.  [default: the run's test split]")
@click.option(
    "--scorer",
    "scorers",
    multiple=True,
    callback=comma_list,
    metavar="A,B",
    help="Scorers such as fusion, paos or knn; or all that fit the run.",
)
@click.option("--alpha", type=float, help="The weight of class confidence in PAOS.  [default: 0.5]")
@click.option(
    "--positive",
    type=click.Choice(["id", "ood"]),
    default="id",
    show_default=True,
    help="The side of which FPR95 keeps 95%: id as in the paper, ood as in OpenOOD.",
)
@common_options
def command(ood: list[str], run: Path | None, as_json: bool, **options: Any) -> None:
    """Measure detection against out-of-distribution sets."""
    from apexctl.engine.stages.score import score

    result = score(ood, run=run, reporter=TerminalReporter(), **options)
    if as_json:
        show_json(result)
    else:
        show_evaluation(result)
    suggest("report", run=run)


def show_evaluation(result: "Evaluation") -> None:
    rows: list[list[object]] = []
    for scorer, mean in result.mean.items():
        own = [row for row in result.results if row.scorer == scorer]
        for row in own:
            fpr95 = "{:.1f} ({:.1f}-{:.1f})".format(row.fpr95, *row.fpr95_ci)
            auroc = "{:.2f} ({:.1f}-{:.1f})".format(row.auroc, *row.auroc_ci)
            rows.append([scorer, row.ood, row.images, fpr95, auroc, f"{row.aupr_in:.1f}", f"{row.aupr_out:.1f}"])
        if len(own) > 1:
            figures = [f"{mean.fpr95:.1f}", f"{mean.auroc:.2f}", f"{mean.aupr_in:.1f}", f"{mean.aupr_out:.1f}"]
            rows.append([scorer, "mean", "", *figures])
    headers = ["Scorer", "OOD set", "Images", "FPR95", "AUROC", "AUPR in", "AUPR out"]
    if result.published:
        printed = {(p.scorer, p.ood): p.text for p in result.published}
        headers.append("Published FPR95 / AUROC")
        rows = [[*row, printed.get((str(row[0]), str(row[1])), "")] for row in rows]
    show_table(headers, rows)

    accuracy = "" if result.accuracy is None else f", classified with {result.accuracy:.1f}% accuracy"
    say(f"Against {result.id_images:,} known (ID) images{accuracy}. In percent, with 95% intervals.")
    say(f"FPR95 is {result.fpr95_meaning}.")
    if result.published:
        say("Published figures are the APEX paper's, not measured here.")
    if result.published_caveats:
        say(f"This is not the paper's setting: {'; '.join(result.published_caveats)}.", "yellow")
