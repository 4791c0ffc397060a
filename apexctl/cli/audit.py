from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from apexctl.cli.options import as_typed, common_options, device_option, settings_from, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import is_main_process, remark, say, show_json, show_table, suggest
from apexctl.errors import counted, some

if TYPE_CHECKING:
    from apexctl.engine.stages.audit import Audit

_ROWS = 10


@click.command("audit")
@click.argument("source")
@click.option("--report", "page", type=click.Path(dir_okay=False, path_type=Path), help="Write a page to review.")
@click.option("--recipe", metavar="NAME_OR_FILE", help="Whose backbone looks at the images.  [default: frozen]")
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Change one key of the recipe.")
@table_options
@device_option
@common_options
def command(
    source: str,
    page: Path | None,
    recipe: str | None,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Find strangers, wrong labels and copies, with no run."""
    from apexctl.engine.stages.audit import audit
    from apexctl.report.audit_page import write_audit_page

    reporter = TerminalReporter()
    result = audit(source, recipe=recipe, settings=settings_from(**flags), device=device, reporter=reporter)
    if as_json:
        show_json(result)
    else:
        _show(result)
    if not page:
        suggest("audit", *as_typed(leaving_out={"as_json"}), "--report", "audit.html")
    elif is_main_process():
        write_audit_page(result, page, run, reporter)
        remark(f"Wrote {page}. Mark images there, and save corrections.csv for a trained run.")
        suggest("teach", "corrections.csv", run=run)


def _show(audit: "Audit") -> None:
    outliers = [image for image in audit.images if image.outlier]
    mislabelled = [image for image in audit.by_label_score() if image.label_issue]
    blank = [image.path for image in audit.images if image.blank]
    shared = sum(copies.across_splits for copies in audit.copies)
    counts = [
        ("Images that look foreign", len(outliers)),
        *([("Labels that may be wrong", len(mislabelled))] if audit.by_label_score() else []),
        ("Clusters that stand apart", len(audit.clusters)),
        ("Pictures with copies", len(audit.copies)),
        *([("  in more than one split", shared)] if shared else []),
        ("Blank images", len(blank)),
        ("Files that could not be read", len(audit.unreadable)),
    ]
    say(f"Audited {counted(len(audit.images), 'image')} of {audit.source}.", "bold")
    show_table(["Finding", "Count"], [(name, f"{count:,}") for name, count in counts])
    _list(["Looks foreign", "Score"], [(image.path, f"{image.outlier_score:.1f}") for image in outliers])
    _list(
        ["Label in doubt", "Label", "Looks like", "Score"],
        [(each.path, each.label, each.suggested_label, f"{each.label_score:.2f}") for each in mislabelled],
    )
    _list(["Cluster apart", "Images"], [(some(each.paths, 2), len(each.paths)) for each in audit.clusters])
    _list(
        ["Copies", "Kind"],
        [(some(each.paths, 2), each.kind) for each in audit.copies],
    )
    _list(["Blank"], [(path,) for path in blank])
    _list(["Could not be read", "Cause"], [(each.path, each.error) for each in audit.unreadable])


def _list(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if rows:
        say("")
        show_table(headers, rows[:_ROWS])
    if len(rows) > _ROWS:
        say(f"and {len(rows) - _ROWS:,} more; --json lists them all", "dim")
