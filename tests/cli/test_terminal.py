"""What a screen of 80 columns shows."""

import io
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest
from click.testing import CliRunner
from support.images import STRANGE, write_images
from support.running import answer, cli

from apexctl.cli import terminal
from apexctl.cli.app import app


def every_command(group=app, path=()):
    yield path, group
    for name, command in getattr(group, "commands", {}).items():
        yield from every_command(command, (*path, name))


@pytest.mark.parametrize(
    ("path", "command"), list(every_command()), ids=lambda each: " ".join(each) if isinstance(each, tuple) else ""
)
def test_help_fits_and_cuts_nothing_off(path, command):
    shown = CliRunner().invoke(app, [*path, "--help"], prog_name="apexctl", terminal_width=78).stdout
    assert max(map(len, shown.splitlines())) <= 80
    for inner in command.commands.values() if isinstance(command, click.Group) else ():
        assert inner.help.splitlines()[0] in " ".join(shown.split())


@pytest.fixture
def screen(monkeypatch):
    """A command's stdout on a terminal of so many columns."""

    def shown(*arguments, columns=80):
        with monkeypatch.context() as patch:
            patch.setenv("COLUMNS", str(columns))
            patch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda self: self.name == "<stdout>")
            text = re.sub(r"\x1b\[[\d;]*m", "", cli(*arguments).stdout)
        assert max(map(len, text.splitlines())) <= columns
        assert "…" not in text
        return text

    return shown


def test_score_keeps_each_interval_on_its_line(run, photos, screen, tmp_path):
    ood = f"{write_images(tmp_path / ('a-long-name-' * 4), STRANGE, 9)},{photos / 'ant'}"
    shown = screen("score", "--ood", ood)
    for row in answer("score", "--ood", ood)["results"]:
        assert "{:.1f} ({:.1f}-{:.1f})".format(row["fpr95"], *row["fpr95_ci"]) in shown
        assert "{:.2f} ({:.1f}-{:.1f})".format(row["auroc"], *row["auroc_ci"]) in shown


def test_the_other_tables_fit_and_lose_no_figure(run, strangers, screen):
    for command in (["quality"], ["collisions", "--threshold", 2], ["predict", strangers], ["select-k"], ["datasets"]):
        figures = re.findall(r"\s(-?\d+\.\d+)\s", cli(*command).stdout)
        assert set(figures) <= set(screen(*command).split())
    assert "batch_size = 256" in screen("recipes", "show", "frozen")
    assert "frozen-fast" in screen("recipes")


@pytest.mark.parametrize(("columns", "tables"), [(80, 2), (120, 1)])
def test_figures_that_find_no_room_go_to_a_table_below(monkeypatch, columns, tables):
    monkeypatch.setenv("COLUMNS", str(columns))
    file, figures = io.StringIO(), [f"+{index}.00 (-10.25, +11.50)" for index in range(4)]
    file.isatty = lambda: True
    terminal.show_table(["Variant", *"ABCD"], [["PALM + PAOS", *figures]], file)
    assert all(figure in file.getvalue() for figure in figures)
    assert file.getvalue().count("PALM + PAOS") == tables


@pytest.mark.parametrize(("platform", "quoted"), [("linux", r"'my runs\a'"), ("win32", r'"my runs\a"')])
def test_a_suggestion_is_quoted_for_the_systems_shell(monkeypatch, capsys, platform, quoted):
    monkeypatch.setattr(terminal, "sys", SimpleNamespace(platform=platform, stderr=sys.stderr))
    terminal.suggest("report", run=Path(r"my runs\a"))
    assert capsys.readouterr().err == f"Next: apexctl report --run {quoted}\n"
