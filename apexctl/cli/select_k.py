from collections import Counter
from pathlib import Path
from typing import Any

import click

from apexctl.cli.options import common_options, data_options, device_option, force_option, settings_from
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import say, show_json, show_table, suggest
from apexctl.errors import counted


@click.command("select-k")
@data_options
@click.option(
    "--strategy", metavar="NAME", help="bic (default), fixed, random-uniform, dirichlet-noise or shuffle-bic."
)
@click.option("--k-max", type=int, help="The largest K that BIC considers.  [default: 10]")
@click.option("--k", type=int, help="Give every class this K.")
@click.option("--encoder", metavar="MODEL", help="A hub name, a folder, or pixels.  [default: facebook/dinov2-small]")
@force_option
@device_option
@common_options
def command(
    dataset: str | None,
    recipe: str | None,
    force: bool,
    device: str | None,
    run: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Choose each class's number of prototypes, and fix the splits."""
    from apexctl.engine.stages.select_k import select_k

    result = select_k(
        dataset,
        run=run,
        recipe=recipe,
        settings=settings_from(**flags),
        force=force,
        device=device,
        reporter=TerminalReporter(),
    )
    if as_json:
        show_json(result)
    else:
        show_table(["Class", "Images", "K"], [(name, result.images[name], k) for name, k in result.k.items()])
        spread = Counter(result.k.values())
        say("")
        bars = [(k, count, "#" * max(1, 40 * count // len(result.k))) for k, count in sorted(spread.items())]
        show_table(["K", "Classes", ""], bars)
        say(f"{counted(result.prototypes, 'prototype')}, by the {result.strategy} strategy.")
    suggest("train", run=run)
