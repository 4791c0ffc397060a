import json
import shutil
from pathlib import Path

import pytest
import torch
from PIL import ImageOps
from safetensors.torch import load_file, save_file
from support.images import CLASSES, STRANGE, picture, write_classes
from support.running import answer, cli, refusal
from torch import nn

from apexctl import Detector, InputError
from apexctl.tensor_files import Tensors, write_tensors

WEIGHTS = "backbone/model.safetensors"


@pytest.mark.parametrize("kind", ["frozen", "scratch"])
@pytest.mark.parametrize("damage", ["missing", "truncated", "renamed key", "another model"])
def test_damaged_weights_are_refused_by_name(trained, strangers, kind, damage):
    path = trained(kind, "--set", "int8=false") / WEIGHTS
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    if damage == "missing":
        path.unlink()
    elif damage == "truncated":
        path.write_bytes(path.read_bytes()[:-100])
    elif damage == "renamed key":
        save_file({"renamed": tensors.popitem()[1], **tensors}, path)
    else:
        save_file({name: 2 * tensor for name, tensor in tensors.items()}, path)
    assert WEIGHTS in refusal("score", "--ood", strangers)


def test_a_damaged_graph_is_refused_by_name(run, strangers):
    (run / "backbone/model.onnx").write_bytes(b"")
    assert "backbone/model.onnx" in refusal("predict", strangers)


def test_there_is_no_partial_load(tmp_path):
    write_tensors(tmp_path / "weights", {"weight": torch.zeros(2, 2), "offset": torch.zeros(3)})
    with pytest.raises(InputError, match=r'"bias" is missing; "offset" is not expected; "weight" has shape \[2, 2\]'):
        Tensors(tmp_path / "weights").load_into(nn.Linear(2, 3))


def test_any_layout_and_shared_memory_survive_saving(tmp_path):
    matrix, kernel = torch.randn(3, 4), torch.randn(4, 3, 2, 2).to(memory_format=torch.channels_last)
    tensors = {"kernel": kernel, "matrix": matrix, "same": matrix, "transposed": matrix.T, "row": matrix[1]}
    write_tensors(tmp_path / "file", tensors)
    torch.testing.assert_close(dict(Tensors(tmp_path / "file")), tensors, rtol=0, atol=0)


def test_a_copy_works_without_the_images_the_model_or_the_cache(
    tmp_path, photos, tiny_dino, frozen, strangers, request
):
    images, model = shutil.copytree(photos, tmp_path / "images"), shutil.copytree(tiny_dino, tmp_path / "model")
    cli("train", "--dataset", images, "--recipe", frozen, "--set", f"backbone={model}", "--run", "first")
    commands = (["predict", strangers], ["quality"], ["collisions"])
    before = [answer(*command, "--run", "first") for command in commands]

    shutil.copytree("first", "second")
    for folder in (images, model, "first"):
        shutil.rmtree(folder)
    request.getfixturevalue("empty_cache")
    assert [answer(*command, "--run", "second") for command in commands] == before


def test_a_run_holds_no_pickle(run):
    kinds = {path.suffix for path in run.rglob("[!.]*") if path.is_file()}
    assert kinds == {".json", ".jsonl", ".onnx", ".safetensors"}


def test_a_run_of_format_1_opens_whole(strangers):
    """The stored run was written by release 0.1.0. Never regenerate it: migrate."""
    shutil.copytree(Path(__file__).parents[1] / "support/format-1", "apex-run")
    verdicts = Detector.load()([picture(0, 50), picture(1, 50), picture(STRANGE)])
    assert [(v.verdict, v.class_) for v in verdicts] == [("id", "ant"), ("id", "bee"), ("ood", "ant")]
    assert [v.score for v in verdicts] == pytest.approx([-1.91356, -1.97251, -1.56007], rel=1e-3)
    assert [row["k"] for row in answer("quality")["classes"]] == [2, 2]
    assert len(answer("score", "--id", strangers, "--ood", strangers, "--scorer", "all")["mean"]) == 8
    assert answer("report")["bytes"]


def test_a_run_of_format_1_keeps_its_settings_until_it_is_replaced(tmp_path, tiny_dino):
    record = shutil.copytree(Path(__file__).parents[1] / "support/format-1", Path("apex-run")) / "run.json"
    wide = picture(0, 50).resize((96, 32))
    whole, centre = Detector.load()([wide, ImageOps.expand(wide.crop((16, 0, 80, 32)), (16, 0))])
    assert whole.score == pytest.approx(centre.score, rel=1e-5)

    cli("calibrate", write_classes(tmp_path / "fresh", 15, CLASSES[:2], start=100))
    assert Detector.load()(wide)[0].score == pytest.approx(whole.score, rel=1e-5)
    assert json.loads(record.read_text())["recipe"]["frame"] == "centre"

    settings = ["--set", f"backbone={tiny_dino}", "--set", "image_size=32", "--epochs", 1]
    cli("train", "--dataset", "fresh", *settings, "--force")
    assert json.loads(record.read_text())["recipe"]["frame"] == "whole"


@pytest.mark.parametrize("recipe_name", ["frozen", "gone.toml"])
def test_force_alone_brings_a_run_of_format_1_up_to_date(photos, tiny_dino, recipe_name):
    record = shutil.copytree(Path(__file__).parents[1] / "support/format-1", Path("apex-run")) / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"dataset": str(photos), "recipe_name": recipe_name}))
    cli("train", "--set", f"backbone={tiny_dino}", "--set", "image_size=32", "--epochs", 1, "--force")
    recipe = json.loads(record.read_text())["recipe"]
    assert [recipe[key] for key in ("frame", "near_copies", "label_weight")] == ["whole", True, "auto"]


def test_a_newer_format_says_to_upgrade(run):
    (run / "run.json").write_text(json.dumps({"format": 4}))
    assert "Upgrade apexctl" in refusal("quality")


def test_a_folder_of_other_files_is_not_overwritten(tmp_path, photos, scratch):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/report.html").write_text("mine")
    assert "report.html" in refusal("train", "--dataset", photos, "--recipe", scratch, "--run", "mine")
    assert (tmp_path / "mine/report.html").read_text() == "mine"
