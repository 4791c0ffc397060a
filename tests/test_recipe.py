from pathlib import Path

import pytest
from support.running import answer, cli, refusal

from apexctl.locations import shipped_recipes
from apexctl.recipe import load_recipe, parse_assignments


@pytest.mark.parametrize("name", shipped_recipes())
def test_a_shown_recipe_is_a_recipe_file(name):
    Path("own.toml").write_text(cli("recipes", "show", name).stdout, encoding="utf-8")
    assert load_recipe("own.toml") == load_recipe(name)
    assert name in [row["name"] for row in answer("recipes")["recipes"]]


def test_every_fault_is_listed_at_once_before_any_image_is_read(tmp_path):
    (tmp_path / "empty").mkdir()
    Path("own.toml").write_text("epoch = 3\nbatch_size = 1\nobjective = 'apx'\n[apex]\ntau = -1")
    message = refusal("train", "--dataset", "empty", "--recipe", "own.toml")
    assert all(part in message for part in ('did you mean "epochs"', "batch_size is 1", "'apx'", "apex.tau is -1"))
    assert not Path("apex-run").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows_is_read(encoding):
    Path("own.toml").write_bytes("base = 'small'\r\nleave_out = ['café']\r\n".encode(encoding))
    assert load_recipe("own.toml") == load_recipe("small", {"leave_out": ["café"]})


def test_an_empty_recipe_is_not_taken_for_the_defaults():
    Path("own.toml").touch()
    assert "sets nothing" in refusal("recipes", "show", "own.toml")


def test_assignments_are_toml_or_plain_text():
    settings = parse_assignments(["apex.tau=0.2", "flip=false", "backbone=a/b", "scorer=none", "classes=1,2", "k=3"])
    recipe = load_recipe("frozen", settings)
    assert (recipe.apex.tau, recipe.flip, recipe.backbone, recipe.scorer) == (0.2, False, "a/b", None)
    assert (recipe.classes, recipe.strategy) == (("1", "2"), "fixed")
