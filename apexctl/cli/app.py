"""The `apexctl` command, and how failures reach the user."""

import io
import os
import sys
import time

import click

from apexctl import __version__
from apexctl.cli import (
    ablate,
    audit,
    cache,
    calibrate,
    collisions,
    datasets,
    demo,
    export,
    predict,
    quality,
    recipes,
    report,
    score,
    select_k,
    serve,
    teach,
    train,
    upgrade,
)
from apexctl.cli.options import debug_option
from apexctl.cli.terminal import is_main_process, visible, wrapped
from apexctl.errors import ApexError, needing_full_install

_SECTIONS = {
    "The paper's method, stage by stage": (select_k, train, quality, score, collisions),
    "With your own pictures, around train": (demo, predict, calibrate, report),
    "To find and mend mistakes": (audit, teach),
    "To put a detector to work": (serve, export, upgrade),
    "For research": (ablate, recipes, datasets),
    "To tidy up": (cache,),
}


def _explain(error: BaseException) -> tuple[str, int]:
    """The message and the exit status."""
    if isinstance(error, ApexError):
        return str(error), error.exit_code
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Run the same command to go on.", 1
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space.", 1
    if isinstance(error, MemoryError) or "out of memory" in str(error) or "allocate memory" in str(error):
        return "Out of memory. Lower --set batch_size=, or share the batch between more processes.", 1
    return f"{type(error).__name__}: {error}. Add --debug to see where it came from.", 1


class _App(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, modules in _SECTIONS.items():
            with formatter.section(title):
                commands = [module.command for module in modules]
                formatter.write_dl([(f"{c.name:{width}}", c.get_short_help_str(limit=200)) for c in commands])

    def invoke(self, ctx: click.Context) -> None:
        try:
            with needing_full_install("This command"):
                super().invoke(ctx)
            if int(os.environ.get("WORLD_SIZE", "1")) > 1:
                from apexctl.engine.processes import leave

                leave()
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if ctx.meta.get("debug"):
                raise
            message, status = _explain(error)
            if os.environ.get("LOCAL_RANK", "0") == "0" or not isinstance(error, ApexError | KeyboardInterrupt):
                for line in f"Error: {message}".split("\n"):
                    click.echo(wrapped(visible(line), sys.stderr), err=True)
            if not is_main_process():
                time.sleep(1)  # a launcher kills the rest when one process fails; let the main one speak first
            ctx.exit(status)


@click.group(
    cls=_App,
    commands=[module.command for modules in _SECTIONS.values() for module in modules],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="apexctl")
@debug_option
def app() -> None:
    """Train an image model to know what it has not seen.

    \b
    With a folder of normal photos, in class folders or not:
      apexctl train --dataset photos/
      apexctl predict incoming/ --false-alarm-rate 0.05
      apexctl report
    """
    from apexctl.data.images.decode import lift_pillows_limit

    lift_pillows_limit()


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="apexctl")
