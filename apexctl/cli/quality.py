from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from apexctl.cli.options import common_options
from apexctl.cli.terminal import say, show_json, show_table, suggest
from apexctl.errors import counted

if TYPE_CHECKING:
    from apexctl.engine.stages.quality import Prototype


@click.command("quality")
@click.option(
    "--sort",
    type=click.Choice(["class", "quality", "cohesion", "separation", "samples"]),
    default="class",
    show_default=True,
    help="A measure puts the lowest first.",
)
@click.option("--top", type=click.IntRange(1), metavar="N", help="Show only the first N rows.")
@common_options
def command(sort: str, top: int | None, run: Path | None, as_json: bool) -> None:
    """Rate each prototype, and give each class its confidence."""
    from apexctl.engine.stages.quality import quality

    result = quality(run=run)
    prototypes, classes = result.prototypes, result.classes
    if sort != "class":
        prototypes, classes = (sorted(prototypes, key=attrgetter(sort)), sorted(classes, key=attrgetter("confidence")))
    if as_json:
        show_json(replace(result, prototypes=prototypes[:top], classes=classes))
    elif len(classes) == 1:
        show_table(
            ["Mode", "Images", "Cohesion", "Separation", "Quality", "", "Typical image"],
            [(p.index, *_figures(p), p.example or "") for p in prototypes[:top]],
        )
        say(f"{counted(len(prototypes), 'mode')}, each separated from the nearest other. `apexctl report` shows them.")
    else:
        show_table(
            ["Class", "Prototype", "Samples", "Cohesion", "Separation", "Quality", ""],
            [(p.class_, p.index, *_figures(p)) for p in prototypes[:top]],
        )
        say("")
        show_table(["Class", "K", "Confidence"], [(c.class_, c.k, f"{c.confidence:.3f}") for c in classes[:top]])
        say(
            f"{counted(len(prototypes), 'prototype')}: {result.unused} unused, {result.merged} merged with a classmate."
        )
        if result.source == "moving-average":
            say("Cohesion and quality are moving averages from training; separation is that of the final prototypes.")
    suggest("collisions" if len(classes) > 1 else "report", run=run)


def _figures(p: "Prototype") -> tuple[object, ...]:
    return p.samples, f"{p.cohesion:.3f}", f"{p.separation:.3f}", f"{p.quality:.3f}", p.remark
