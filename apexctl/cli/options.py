"""The flags that several commands share."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

Command = TypeVar("Command", bound=Callable[..., Any])


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def comma_list(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str]:
    """Read `--flag a,b --flag c`. A path that exists is kept whole, commas and all."""
    parts = [part for value in values for part in ([value] if Path(value).exists() else value.split(","))]
    return list(dict.fromkeys(part.strip() for part in parts if part.strip()))


def _remember(context: click.Context, parameter: click.Parameter, value: bool) -> bool:
    """A flag given before a subcommand's name holds for the subcommand too."""
    name = str(parameter.name)
    context.meta[name] = value or context.meta.get(name, False)
    return context.meta[name]


def _seconds(context: click.Context, parameter: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (value == 0 or 1e-6 <= value < 1e9):
        raise click.BadParameter(f"{value:g} is not a number of seconds, such as 0.5.")
    return value


debug_option = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_remember, help="Show the traceback of an error."
)
common_options = _together(
    click.option(
        "--run",
        "--run-dir",
        "run",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="The run folder.  [default: $APEXCTL_RUN, else ./apex-run]",
    ),
    click.option("--json", "as_json", is_flag=True, callback=_remember, help="Print the result as one JSON document."),
    debug_option,
)
table_options = _together(
    click.option("--path-column", metavar="NAME", help="A table's column of images, if it is in doubt."),
    click.option("--label-column", metavar="NAME", help="A table's column of labels, or none."),
    click.option("--encoding", metavar="NAME", help="A table's text encoding, such as cp1251."),
    click.option(
        "--every",
        type=float,
        callback=_seconds,
        metavar="SECONDS",
        help="Take one frame of a video in so many seconds; 0 takes all.  [default: predict all, else about 500]",
    ),
)
data_options = _together(
    click.option("--dataset", metavar="SOURCE", help="A folder, archive, CSV, image list, Parquet file or name."),
    click.option("--classes", multiple=True, callback=comma_list, metavar="A,B", help="Use only these classes."),
    click.option("--leave-out", multiple=True, callback=comma_list, metavar="A,B", help="Keep these classes unseen."),
    click.option("--learn-faulty", is_flag=True, default=None, help="Learn images filed as faulty like any others."),
    click.option("--per-class", type=int, metavar="N", help="At most N training images in a class."),
    click.option(
        "--group-by",
        metavar="RULE",
        help="Keep together the images of one table column, folder[:LEVEL] or pattern in the name; or none.  "
        "[default: what the folder shows]",
    ),
    click.option("--recipe", metavar="NAME_OR_FILE", help="[default: a benchmark's paper recipe, else frozen]"),
    click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Change one key of the recipe."),
    click.option("--seed", type=int, help="Seeds the splits, K and training.  [default: 0]"),
    table_options,
)
evaluation_options = _together(
    click.option(
        "--ood",
        multiple=True,
        callback=comma_list,
        metavar="A,B",
        help="Sources, left-out, far, near, openood-near or openood-far.  [default: the run's own]",
    ),
    click.option("--limit", type=click.IntRange(1), metavar="N", help="At most N images of each set."),
    click.option("--id-limit", type=click.IntRange(1), metavar="N", help="Another limit for the known images."),
)
device_option = click.option(
    "--device",
    metavar="NAME",
    help="auto, cpu, cuda, cuda:N or mps.  [default: $APEXCTL_DEVICE, else a GPU if there is one]",
)
epochs_option = click.option("--epochs", type=int, help="Train for exactly this many epochs.")
force_option = click.option("--force", is_flag=True, help="Replace a trained run.")


def settings_from(assignments: tuple[str, ...], **flags: Any) -> dict[str, Any]:
    """Recipe overrides from `--set` and from the flags that were given."""
    from apexctl.recipe import parse_assignments

    return parse_assignments(assignments) | {key: value for key, value in flags.items() if value not in (None, [])}


def as_typed(leaving_out: Collection[str]) -> list[str]:
    """The arguments and options that the running command was given, for a suggestion to repeat."""
    context, words = click.get_current_context(), []
    for parameter in context.command.params:
        name = str(parameter.name)
        if name in context.params and name not in leaving_out:
            values = value if isinstance(value := context.params[name], tuple) else [value]
            if isinstance(parameter, click.Argument):
                words += [f"./{word}" if word.startswith("-") else word for word in values]
            elif context.get_parameter_source(name) == ParameterSource.COMMANDLINE:
                words += [word for value in values for word in (parameter.opts[0], str(value))]
    return words
