"""The runtime in a process that cannot import what the light install lacks. `.ci/light` tries a real one."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from support.images import write_classes, write_images
from support.running import answer, cli, python

from apexctl.run.record import Run

ROOT = Path(__file__).parents[2]
WITHOUT = """
import sys
from importlib.machinery import PathFinder
ABSENT = "accelerate huggingface_hub joblib matplotlib onnx pooch pydantic scipy sklearn torch transformers".split()
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in ABSENT else find(name, *rest)
"""


def light(*arguments, status=0):
    return python("-c", WITHOUT + "from apexctl.cli.app import main; main()", *arguments, status=status)


def assert_judges_alike(*sources):
    found, expected = json.loads(light("predict", *sources, "--json").stdout), answer("predict", *sources)
    assert found == expected
    assert {row["verdict"] for row in found["predictions"]} == {"id", "ood"}


@pytest.mark.parametrize("kind", ["frozen", "scratch"])
def test_it_judges_rates_and_calibrates_as_the_full_install_does(trained, photos, strangers, tmp_path, kind):
    learnt = Run.trained(trained(kind)).read_splits().train[0].path
    assert_judges_alike(photos / "ant", strangers, "--report", "flagged.html")
    for command in ("quality", "collisions"):
        assert json.loads(light(command, "--json").stdout) == answer(command)
    fresh = write_classes(tmp_path / "fresh", 7, start=100)
    shutil.copy(learnt, fresh / learnt.parent.name / "seen.png")
    assert json.loads(light("calibrate", fresh, "--json").stdout)["images"] == 21


def test_it_draws_the_maps_of_the_full_install(product, for_defects):
    cli("train", "--dataset", product, *for_defects)
    light("predict", product / "test", "--maps", "light")
    cli("predict", product / "test", "--maps", "full")
    first, second = ({path.name: path.read_bytes() for path in Path(name).iterdir()} for name in ("light", "full"))
    assert first == second
    assert len(first) == 18


@pytest.mark.parametrize(
    "command", [["train"], ["score"], ["export"], ["report"], ["predict", ".", "--device", "cuda"]]
)
def test_what_needs_more_says_what_to_install(run, command):
    said = light(*command, status=2).stderr.decode()
    assert "needs the full install" in said
    assert "pip install ." in said
    assert "Traceback" not in said


def test_an_earlier_run_asks_for_its_upgrade_and_then_works(tmp_path):
    shutil.copytree(ROOT / "tests/support/format-2/one-class", "apex-run")
    images = [write_images(tmp_path / str(pattern), pattern, 4, start=60) for pattern in (0, 9)]
    assert "apexctl upgrade" in light("predict", *images, status=2).stderr.decode()
    cli("upgrade")
    assert_judges_alike(*images)


def test_a_verdict_imports_no_torch_where_there_is_one(run, photos, monkeypatch):
    monkeypatch.delenv("APEXCTL_DEVICE")
    program = "import sys; from apexctl.cli.app import app; app(standalone_mode=False); print(*sys.modules)"
    loaded = python("-c", program, "predict", photos / "ant/0.png").stdout.decode().split()
    assert "onnxruntime" in loaded
    assert not {"torch", "scipy", "pydantic", "onnx", "jinja2"} & set(loaded)


def test_both_installs_ask_for_the_same_versions():
    full, small = (tomllib.loads((ROOT / each / "pyproject.toml").read_text())["project"] for each in (".", "runtime"))
    assert set(small["dependencies"]) < set(full["dependencies"])
    assert small["optional-dependencies"].items() <= full["optional-dependencies"].items()
    assert small["scripts"] == full["scripts"]
