import click

from apexctl.cli.options import common_options
from apexctl.cli.progress import TerminalReporter
from apexctl.cli.terminal import file_size, say, show_json, show_table, suggest
from apexctl.errors import counted
from apexctl.locations import data_root


@click.group("datasets", invoke_without_command=True)
@common_options
@click.pass_context
def command(context: click.Context, as_json: bool, **_: object) -> None:
    """List the named data sets, or fetch one."""
    if context.invoked_subcommand is None:
        context.invoke(list_datasets, as_json=as_json)


@command.command("list")
@common_options
def list_datasets(as_json: bool, **_: object) -> None:
    """Show what is known, and what is on disk."""
    from apexctl.engine.stages.datasets import inventory

    found = inventory(TerminalReporter())
    if as_json:
        show_json({"root": data_root(), "datasets": found})
    else:
        show_table(
            ["Name", "Official images", "Download", "On disk"],
            [
                (
                    d.name,
                    f"{d.images:,}" if d.images else "",
                    d.download,
                    file_size(d.bytes) if d.present else "",
                )
                for d in found
            ],
        )
        say(f"The data root is {data_root()}; APEXCTL_DATA moves it.")
    suggest("datasets", "fetch", "NAME")


@command.command("fetch")
@click.argument("names", nargs=-1, required=True)
@common_options
def fetch_datasets(names: tuple[str, ...], as_json: bool, **_: object) -> None:
    """Download and unpack data sets ahead of time."""
    from apexctl.engine.stages.datasets import fetch

    images = {name: fetch(name, TerminalReporter()) for name in names}
    if as_json:
        show_json({"images": images})
    else:
        for name, count in images.items():
            say(f"{name} is ready: {counted(count, 'image')}.")
    suggest("datasets")
