from pathlib import Path

import click

from apexctl.cli.options import common_options
from apexctl.cli.terminal import say, show_json, show_table, suggest
from apexctl.errors import counted

_ROWS = 30


@click.command("collisions")
@click.option("--threshold", type=float, default=0.01, show_default=True, help="Separation under which two collide.")
@click.option("--check", is_flag=True, help="Exit with status 1 if any prototypes collide.")
@common_options
def command(threshold: float, check: bool, run: Path | None, as_json: bool) -> None:
    """Find prototypes that are too close to another class's."""
    from apexctl.engine.stages.collisions import collisions

    result = collisions(threshold, run=run)
    if as_json:
        show_json(result)
    else:
        say(
            f"{result.colliding_prototypes:,} of {counted(result.prototypes, 'prototype')} collide "
            f"({result.percent:.2f}%), in {counted(len(result.pairs), 'pair')}.",
            "bold",
        )
        first, second = result.closest_classes
        say(f'The lowest separation is {result.min_separation:.4f}, between "{first}" and "{second}".')
        if result.pairs:
            show_table(
                ["Class", "Prototype", "Other class", "Prototype", "Separation"],
                [(p.class_a, p.index_a, p.class_b, p.index_b, f"{p.separation:.4f}") for p in result.pairs[:_ROWS]],
            )
        if len(result.pairs) > _ROWS:
            say(f"These are the closest {_ROWS}; --json lists them all.")
        if result.pairs:
            say(
                "An image near such a pair may get either class. Look for wrong labels with `apexctl audit`, and merge "
                "classes that cannot be told apart. If the labels are right, train APEX with K chosen by BIC."
            )
    suggest("report", run=run)
    if check and result.pairs:
        raise click.exceptions.Exit(1)
