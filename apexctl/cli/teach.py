from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from apexctl.cli.checks import show_checks
from apexctl.cli.options import common_options, device_option, table_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import remark, say, show_json, show_table, suggest
from apexctl.errors import counted, some
from apexctl.locations import run_folder

if TYPE_CHECKING:
    from apexctl.engine.stages.teach import Teaching
    from apexctl.run.lessons import Lesson

_ROWS = 30


class _WithPathLists(click.Command):
    """click gives an option a fixed number of values, but a shell turns `--ood *.jpg` into any number."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words, listing = list[str](), None
        for word in args:
            if word.startswith("-"):
                listing = flag if (flag := word.partition("=")[0]) in ("--ood", "--id") else None
            elif listing and words[-1] != listing:
                words.append(listing)
            words.append(word)
        return super().parse_args(ctx, words)


def _lesson(context: click.Context, parameter: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value in ("last", "all"):
        return value
    if not value.isdecimal():
        raise click.BadParameter(f'"{value}" is neither the number of a lesson nor "all".')
    return int(value)


@click.command("teach", cls=_WithPathLists)
@click.argument("corrections", required=False, metavar="[TABLE]", type=click.Path(exists=True, dir_okay=False))
@click.option("--ood", multiple=True, metavar="PATH...", help="Images that should be flagged.")
@click.option("--id", "known", multiple=True, metavar="PATH...", help="Images that should pass.")
@click.option("--list", "listing", is_flag=True, help="Show the lessons so far.")
@click.option(
    "--undo",
    "undone",
    is_flag=False,
    flag_value="last",
    callback=_lesson,
    metavar="[NUMBER|all]",
    help="Take back a lesson; by default, the last.",
)
@table_options
@device_option
@common_options
def command(
    corrections: str | None,
    ood: tuple[str, ...],
    known: tuple[str, ...],
    listing: bool,
    undone: Any,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **table: Any,
) -> None:
    """Learn from wrong verdicts: a TABLE of path and verdict, or some images."""
    from apexctl.run.lessons import are_pending, read_lessons
    from apexctl.run.record import Run

    has_examples, folder = bool(corrections or ood or known), run_folder(run)
    if has_examples + listing + bool(undone) > 1:
        raise click.UsageError("Give examples, --list or --undo: one at a time.")
    if listing:
        lessons = read_lessons(Run.trained(folder).folder)
        return show_json({"lessons": lessons}) if as_json else _show_lessons(lessons)
    if not (has_examples or undone or are_pending(folder)):
        raise click.UsageError("Give a table of corrections, or images after --ood or --id.")

    from apexctl.engine.stages.teach import teach, undo

    if undone:
        result = undo(undone, run=run, device=device, reporter=TerminalReporter())
    else:
        result = teach(corrections, ood=ood, id=known, run=run, table=table, device=device, reporter=TerminalReporter())
    if as_json:
        show_json(result)
    else:
        _show(result)
    return suggest("predict", "NEW_IMAGES", "--report", "review.html", run=run)


def _show_lessons(lessons: Sequence["Lesson"]) -> None:
    rows = []
    for lesson in lessons:
        counts, names = Counter(each.verdict for each in lesson.examples), (each.path for each in lesson.examples)
        rows.append((lesson.number, lesson.time, counts["ood"], counts["id"], some(names, 2)))
    if rows:
        show_table(["Lesson", "Taught at", "Unfamiliar", "Known", "Images"], rows)
    else:
        say("The run has no lessons.")


def _show(result: "Teaching") -> None:
    if images := result.images:
        say(f"Lesson {result.lesson} taught {counted(len(images), 'image')}.", "bold")
        still_wrong_first = sorted(images, key=lambda each: (each.after == each.verdict, each.before == each.verdict))
        rows = [
            (
                each.path,
                each.verdict,
                f"{each.before} ({each.p_value_before:.3f})",
                f"{each.after} ({each.p_value_after:.3f})",
                each.now,
            )
            for each in still_wrong_first[:_ROWS]
        ]
        show_table(["Image", "Truth", "Before (p)", "After (p)", "Now"], rows)
        if len(images) > _ROWS:
            say(f"and {len(images) - _ROWS:,} more; --json lists them all", "dim")
        before, after, now = (
            sum(getattr(each, when) == each.verdict for each in images) for when in ("before", "after", "now")
        )
        say(
            f"Judged by detectors that did not learn from them, {before:,} of {len(images):,} were right before, and "
            f"{after:,} after. The detector itself now gets {now:,} right.",
            "bold",
        )
        if after < len(images):
            remark("New images of these kinds will fare as in the After column. More examples of each kind help.")
    else:
        _show_lessons(result.lessons)
    if changed := [check for check in result.checks_before if check not in result.checks]:
        for check in changed:
            say(f"Before, check of {check.name}: {check.status}. {check.finding}", "dim")
    show_checks(result.checks)
