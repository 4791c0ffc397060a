import json
import textwrap

import click

from apexctl.cli.options import common_options
from apexctl.cli.terminal import show_json, show_table, suggest
from apexctl.locations import shipped_recipes


@click.group("recipes", invoke_without_command=True)
@common_options
@click.pass_context
def command(context: click.Context, as_json: bool, **_: object) -> None:
    """List the recipes, or show one."""
    if context.invoked_subcommand is None:
        context.invoke(list_recipes, as_json=as_json)


@command.command("list")
@common_options
def list_recipes(as_json: bool, **_: object) -> None:
    """List the recipes."""
    purposes = {name: path.read_text("utf-8").splitlines()[0].lstrip("# ") for name, path in shipped_recipes().items()}
    if as_json:
        show_json({"recipes": [{"name": name, "purpose": purpose} for name, purpose in purposes.items()]})
    else:
        show_table(["Recipe", "For"], purposes.items())
    suggest("recipes", "show", "frozen")


@command.command("show")
@click.argument("name")
@common_options
def show_recipe(name: str, as_json: bool, **_: object) -> None:
    """Print every key of a recipe or file, as TOML."""
    from apexctl.recipe import descriptions, flatten, load_recipe

    settings = load_recipe(name).model_dump(mode="json")
    if as_json:
        show_json(settings)
    else:
        meanings = descriptions()
        for key, value in flatten(settings).items():
            line = f"# {key} =" if value is None else f"{key} = {json.dumps(value, ensure_ascii=False)}"
            click.echo(textwrap.fill(meanings[key], 79, initial_indent="# ", subsequent_indent="# ") + f"\n{line}\n")
    suggest("train", "--dataset", "SOURCE", "--recipe", name)
