from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from apexctl.cli.options import comma_list, common_options, device_option, evaluation_options, table_options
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
    help="The side of which FPR95 keeps 95%.  [default: id, as in the paper; ood for OpenOOD's groups]",
)
@table_options
@device_option
@common_options
def command(ood: list[str], run: Path | None, as_json: bool, **options: Any) -> None:
    """Measure detection against out-of-distribution sets."""
    from apexctl.engine.stages.score import score

    table = {key: options.pop(key) for key in ("path_column", "label_column", "encoding", "every")}
    result = score(ood, run=run, table=table, reporter=TerminalReporter(), **options)
    if as_json:
        show_json(result)
    else:
        show_evaluation(result)
    suggest("report", run=run)


def show_evaluation(result: "Evaluation") -> None:
    printed = {(p.scorer, p.ood): p.text for p in result.published}
    for scorer, mean in result.mean.items():
        rows: list[list[object]] = []
        for row in (row for row in (*result.results, *result.pooled) if row.scorer == scorer):
            fpr95 = "{:.1f} ({:.1f}-{:.1f})".format(row.fpr95, *row.fpr95_ci)
            auroc = "{:.2f} ({:.1f}-{:.1f})".format(row.auroc, *row.auroc_ci)
            rows.append([row.ood, row.images, fpr95, auroc, f"{row.aupr_in:.1f}", f"{row.aupr_out:.1f}"])
        # One mean over near and far sets would mean nothing.
        groups = {each.ood: each for each in result.groups if each.scorer == scorer}
        apart = len(groups) > 1 or any((scorer, group) in printed for group in groups)
        for name, m in (groups if apart else {"mean": mean} if len(rows) > 1 else {}).items():
            rows.append([name, "", f"{m.fpr95:.1f}", f"{m.auroc:.2f}", f"{m.aupr_in:.1f}", f"{m.aupr_out:.1f}"])
        headers = ["OOD set", "Images", "FPR95", "AUROC", "AUPR in", "AUPR out"]
        if any(name == scorer for name, _ in printed):
            headers.append("Published FPR95 / AUROC")
            rows = [[*row, printed.get((scorer, str(row[0])), "")] for row in rows]
        say(f"Scorer: {scorer}", "bold")
        show_table(headers, rows)
        say("")

    accuracy = "" if result.accuracy is None else f", classified with {result.accuracy:.1f}% accuracy"
    say(f"Against {result.id_images:,} known (ID) images{accuracy}. In percent, with 95% intervals.")
    say(f"FPR95 is {result.fpr95_meaning}.")
    if result.pixels:
        say(f"Against the masks: pixel AUROC {result.pixels.auroc:.1f}, AUPRO {result.pixels.aupro:.1f}.")
    if result.published:
        sources = {"OpenOOD's" if each.ood.startswith("openood") else "the APEX paper's" for each in result.published}
        say(f"Published figures are {' and '.join(sorted(sources))}, not measured here.")
    if result.published_caveats:
        say(f"This is not the paper's setting: {'; '.join(result.published_caveats)}.", "yellow")
    if result.openood_caveats:
        say(f"This is not OpenOOD's setting: {'; '.join(result.openood_caveats)}.", "yellow")
