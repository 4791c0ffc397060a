import click

from apexctl.cli.options import comma_list, common_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import file_size, say, show_json, show_table, suggest

_HOLDS = {
    "features": "What models made of images; BIC curves",
    "pixels": "Large training sets, decoded",
    "unpacked": "Archives and Parquet files",
}


@click.group("cache", invoke_without_command=True)
@common_options
@click.pass_context
def command(context: click.Context, as_json: bool, **_: object) -> None:
    """Show what the caches hold, or clear them."""
    if context.invoked_subcommand is not None:
        return
    from apexctl.engine.stages.cache import contents

    result = contents(TerminalReporter())
    if as_json:
        show_json(result)
    else:
        show_table(
            ["Kind", "Holds", "Entries", "Size", "Last used"],
            [(k.kind, _HOLDS[k.kind], k.entries, file_size(k.bytes), k.last_used or "") for k in result.kinds],
        )
        say(f"The cache is {result.root}; APEXCTL_CACHE moves it. All of it can be made again.")
    suggest("cache", "clear", "--older-than", "30")


@command.command("clear")
@click.option(
    "--kind", "kinds", multiple=True, callback=comma_list, metavar="A,B", help="Only features, pixels or unpacked."
)
@click.option(
    "--older-than", type=click.FloatRange(0), default=0, metavar="DAYS", help="Only what was not used for so long."
)
@common_options
def clear_cache(kinds: list[str], older_than: float, as_json: bool, **_: object) -> None:
    """Free the caches, except for what a running job uses."""
    from apexctl.engine.stages.cache import clear

    result = clear(kinds, older_than, TerminalReporter())
    if as_json:
        show_json(result)
    else:
        say(
            f"Freed {file_size(result.bytes)}."
            + (f" Left {result.in_use:,} in use by a running job." if result.in_use else "")
        )
    suggest("cache")
