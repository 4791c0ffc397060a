"""What programs may rely on, against the list in support/public-surface.txt.

A line may be added to that list, on purpose. A released line is never removed or changed.
"""

import dataclasses
import inspect
from pathlib import Path

import click
import pytest
from support.images import write_classes
from support.running import answer

import apexctl
from apexctl.cli.app import app
from apexctl.engine.stages.score import GroupMean
from apexctl.engine.studies.published import Published
from apexctl.method.statistics.pixel_metrics import PixelMetrics
from apexctl.recipe import descriptions

NAMED_BY_THE_USER = (".k", ".images", ".mean", ".figures")


def listed(kind):
    lines = (Path(__file__).parent / "support/public-surface.txt").read_text().splitlines()
    return {line.removeprefix(f"{kind} ") for line in lines if line.startswith(f"{kind} ")}


def flags(command, path):
    yield path
    for parameter in command.params:
        names = parameter.opts if isinstance(parameter, click.Option) else [parameter.name.upper()]
        yield from (f"{path} {name}" for name in names)
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{path} {name}")


def keys(value, path):
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, inner in value.items():
            inner_path = f"{path}.{'*' if path.endswith(NAMED_BY_THE_USER) and path != 'train.images' else key}"
            yield from (inner_path, *keys(inner, inner_path))


def parameters(name, function):
    """One that may be given by position is listed with it."""
    yield name
    for index, each in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        yield f"{name}({'*' if each.kind == each.KEYWORD_ONLY else index}, {each.name})"


def python_names():
    for name in apexctl.__all__:
        thing = getattr(apexctl, name)
        yield name
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing) or name == "ApexLoss":
            yield from parameters(name, thing)
    for name in (
        "Detector.load",
        "Detector.__call__",
        "Detector.stream",
        "Reporter.note",
        "Reporter.warn",
        "Reporter.task",
    ):
        owner, method = name.split(".")
        yield from parameters(name, getattr(getattr(apexctl, owner), method))


@pytest.mark.parametrize(
    ("kind", "found"), [("command", lambda: flags(app, "apexctl")), ("python", python_names), ("setting", descriptions)]
)
def test_the_names_are_those_listed(kind, found):
    assert set(found()) == listed(kind)


def json_keys(strangers, tmp_path):
    commands = [
        ["select-k"],
        ["train"],
        ["predict", strangers],
        ["quality"],
        ["collisions", "--threshold", 2],
        ["score", "--ood", strangers],
        ["ablate", "alpha", "--seeds", 2, "--ood", strangers],
        ["calibrate", write_classes(tmp_path / "fresh", 7, start=100)],
        *(["report"], ["export"], ["recipes"], ["datasets"], ["cache"], ["upgrade"]),
    ]
    return {key for command in commands for key in keys(answer(*command), command[0])}


def test_the_keys_that_only_some_runs_fill_are_those_listed():
    nested = {"groups[]": GroupMean, "pixels": PixelMetrics, "published[]": Published}
    found = {f"score.{key}.{field.name}" for key, kind in nested.items() for field in dataclasses.fields(kind)}
    assert found == listed("nested")


def test_the_json_keys_are_those_listed(run, strangers, tmp_path):
    assert json_keys(strangers, tmp_path) == listed("json")
