"""The stages on a device other than the CPU: a pretend one everywhere, and a real GPU where there is one."""

import json
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from support.images import write_classes
from support.pretend_device import DEVICE, Elsewhere, MisplacedError, pretend_gpu
from support.running import answer, assert_exports_its_verdicts, cli

from apexctl import Detector
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.scorers.registry import SCORERS
from apexctl.recipe import Recipe, load_recipe
from apexctl.tensor_files import Tensors

GPU = torch.accelerator.current_accelerator(check_available=True)


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.skipif(GPU is None, reason="no GPU"))])
def gpu(request):
    """The device's name, the context in which it exists, and how near its scores must come to the CPU's."""
    return (DEVICE.type, pretend_gpu, 1e-3) if request.param == "pretend" else (GPU.type, nullcontext, 0.05)


@pytest.fixture
def run(trained):
    return trained("frozen", "--set", "int8=false")


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return write_classes(tmp_path_factory.mktemp("few"), 12)


@pytest.fixture
def train(few, frozen, scratch):
    settings = ["--epochs", 1, "--set", "batch_size=10", "--set", "precision=fp32", "--set", "k=2"]
    settings += ["--set", "int8=false"]  # which a GPU would not use
    return lambda kind: ["train", "--dataset", few, "--recipe", {"frozen": frozen, "scratch": scratch}[kind], *settings]


def test_the_objectives_between_them_fit_every_scorer():
    recipes = [*(Recipe(objective=each) for each in OBJECTIVES), load_recipe("defects")]
    assert {name for recipe in recipes for name in recipe.fitting_scorers()} == set(SCORERS)


@pytest.mark.parametrize(
    ("kind", "objective"),
    [*(("scratch", each) for each in OBJECTIVES), *(("frozen", each) for each in ("apex", "vos", "csi"))],
)
def test_every_objective_and_scorer_gives_the_cpus_scores(gpu, train, strangers, monkeypatch, kind, objective):
    monkeypatch.setattr("apexctl.engine.stages.train.add_graphs", lambda run, _: run)  # slow, and `score` reads none

    def scores(device):
        flags = ["--device", device, "--run", device, "--debug"]
        assert (
            answer(*train(kind), "--set", f"objective={objective}", "--set", "calibration_fraction=0", *flags)["device"]
            == device
        )
        cli("score", "--ood", strangers, "--limit", 4, "--scorer", "all", *flags)
        return dict(Tensors(Path(device, "scores.safetensors")))

    (name, present, tolerance), before = gpu, Elsewhere.operations
    with present():
        found = scores(name)
    assert (Elsewhere.operations > before) == (name == DEVICE.type)
    torch.testing.assert_close(found, scores("cpu"), rtol=tolerance, atol=tolerance)


def test_predict_calibrate_export_and_detector_work_there(gpu, run, strangers, tmp_path):
    (name, present, tolerance), fresh = gpu, write_classes(tmp_path / "fresh", 7, start=100)
    expected = [row["score"] for row in answer("predict", strangers)["predictions"]]
    with present():
        result = cli("predict", strangers, "--device", name, "--json")
        assert answer("calibrate", fresh, "--device", name)["images"] == 21
        detector = Detector.load(device=name)
        direct = [verdict.score for verdict in detector(sorted(strangers.iterdir(), key=str))]
        cli("export", "--device", name)
    assert_exports_its_verdicts(strangers, fresh)
    assert f"Device: {name}" in result.stderr
    assert detector.model.device == name
    for scores in (direct, [row["score"] for row in json.loads(result.stdout)["predictions"]]):
        assert scores == pytest.approx(expected, rel=tolerance)


def test_int8_is_only_chosen_on_a_cpu_and_then_stays_there(gpu, trained, few, frozen, strangers, empty_cache):
    name, present, _ = gpu
    trained()
    with present():
        result = cli("predict", strangers, "--device", name, "--json")
        direct = [verdict.score for verdict in Detector.load(device=name)(sorted(strangers.iterdir(), key=str))]
        cli("train", "--dataset", few, "--recipe", frozen, "--device", name, "--run", "there")
    assert "only the CPU" in result.stderr
    assert [row["score"] for row in json.loads(result.stdout)["predictions"]] == direct
    assert direct == [verdict.score for verdict in Detector.load()(sorted(strangers.iterdir(), key=str))]
    assert not Path("there/backbone/model.onnx").exists()


def test_defects_are_learnt_scored_and_mapped_there(gpu, product, for_defects):
    def scores(device):
        flags = ["--device", device, "--run", device, "--debug"]
        cli("train", "--dataset", product, *for_defects, "--set", "int8=false", *flags)
        assert answer("score", *flags)["pixels"]["auroc"] > 95
        return [row["score"] for row in answer("predict", product / "test", "--maps", "maps", *flags)["predictions"]]

    name, present, _ = gpu
    with present():
        found = scores(name)
    assert found == pytest.approx(scores("cpu"), rel=0.1)  # rounding can move a patch to another cluster


@pytest.mark.parametrize("module", ["step", "views"])
def test_the_pretend_device_notices_a_move_that_is_removed(train, monkeypatch, module):
    monkeypatch.setattr(f"apexctl.engine.training.{module}.to_device", lambda tensor, device: tensor)
    with pretend_gpu(), pytest.raises(MisplacedError):
        cli(*train("scratch"), "--device", DEVICE.type, "--debug")


def test_a_devices_features_are_not_taken_for_anothers(run, strangers, empty_cache, encoded_batches):
    with pretend_gpu():
        cli("score", "--id", strangers, "--ood", strangers, "--device", DEVICE.type)
    cli("score", "--id", strangers, "--ood", strangers, "--device", "cpu")
    assert sum(encoded_batches) == 2 * 17


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, DEVICE.type),
        ({"ACCELERATE_USE_CPU": "1"}, "cpu"),
        ({"ACCELERATE_USE_CPU": "False", "APEXCTL_DEVICE": "cpu"}, "cpu"),
    ],
)
def test_the_commands_and_detector_choose_alike(run, strangers, monkeypatch, variables, expected):
    monkeypatch.delenv("APEXCTL_DEVICE")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pretend_gpu():
        assert Detector.load().model.device == expected
        assert f"Device: {expected}" in cli("predict", strangers).stderr
