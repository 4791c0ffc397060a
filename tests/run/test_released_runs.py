"""Runs that release 0.2.0 wrote, with the answers that it gave. Never make them again: migrate."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.images import STRANGE, part, picture, write_images
from support.running import answer, cli, contents

from apexctl import Detector
from apexctl.engine.open_run import Request, make_plan
from apexctl.run.record import Run

STORED = Path(__file__).parents[1] / "support/format-2"
ANSWERS = json.loads((STORED / "answers.json").read_text())


def near(value):
    return pytest.approx(value, rel=1e-5) if isinstance(value, float) else value


def assert_gives_its_verdicts(kind):
    images = [picture(0, 50), picture(1, 50), picture(2, 51), picture(STRANGE)]
    if kind == "defects":
        images = [part(200), part(201, mark=(8, 8, 24, 24)), part(202, (64, 128))]
    found = Detector.load()(images, maps=kind == "defects")
    for verdict, then in zip(found, ANSWERS[kind]["verdicts"], strict=True):
        assert (verdict.verdict, verdict.class_, verdict.prototype) == (
            then["verdict"],
            then["class"],
            then["prototype"],
        )
        # Another CPU rounds a few of int8's steps the other way.
        assert verdict.score == pytest.approx(then["score"], rel=5e-3 if kind in ("int8", "one-class") else 1e-3)
        assert verdict.p_value == pytest.approx(then["p_value"], abs=0.06)
        if "map" in then:
            np.testing.assert_allclose(verdict.map[::32, ::32], then["map"], rtol=2e-3)


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_run_of_format_2_opens_whole(kind):
    shutil.copytree(STORED / kind, "apex-run")
    assert_gives_its_verdicts(kind)
    now, then = answer("quality"), ANSWERS[kind]["quality"]
    for table in ("prototypes", "classes"):
        assert now[table] == [{key: near(value) for key, value in row.items()} for row in then[table]]
    assert answer("report")["bytes"]


@pytest.mark.parametrize("kind", ANSWERS)
def test_an_upgrade_changes_no_verdict_and_loses_no_file(kind):
    folder = shutil.copytree(STORED / kind, Path("apex-run"))
    before = contents(folder)
    cli("export")
    assert contents(folder).items() > before.items()
    assert answer("upgrade")["added"] == ["encoder.onnx", "scorer.onnx"]
    assert Detector.load().run.has_graphs
    assert_gives_its_verdicts(kind)
    assert {path.name for path, old in before.items() if path.read_bytes() != old} == {
        "run.json",
        "calibration.safetensors",
    }
    assert answer("upgrade")["added"] == []


def test_an_upgrade_from_format_1_changes_no_score():
    shutil.copytree(STORED.with_name("format-1"), "apex-run")
    images = [picture(0, 50), picture(STRANGE).resize((96, 32))]
    before = Detector.load()(images)
    cli("upgrade")
    assert [v.score for v in Detector.load()(images)] == pytest.approx([v.score for v in before], rel=1e-4)


@pytest.mark.parametrize(("kind", "recipe"), [("int8", "frozen"), ("defects", "defects"), ("int8", "mine.toml")])
def test_the_command_that_made_a_run_of_format_2_still_means_its_settings(kind, recipe):
    folder = shutil.copytree(STORED / kind, Path("apex-run"))
    Path("mine.toml").write_text("base = 'frozen'")
    stored = Run.trained(folder).recipe
    asked = {key: value for key, value in stored.essentials().items() if key in ("backbone", "min_steps")}
    asked |= {"image_size": stored.image_size} if recipe == "mine.toml" else {}
    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"recipe_name": recipe}))
    plan = make_plan(Request(folder, write_images(Path("set"), 0, 1), recipe, asked))
    assert plan.recipe.essentials() == stored.essentials()
