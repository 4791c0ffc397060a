"""No file of one run is usable in another."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.images import write_classes
from support.running import answer, cli, refusal

from apexctl import Detector
from apexctl.engine.stages import score
from apexctl.run.calibration import read_calibration_images
from apexctl.run.record import Run


@pytest.fixture(scope="module")
def other(tmp_path_factory, scratch, strangers):
    """A run of the same shape, on other images."""
    folder = tmp_path_factory.mktemp("other")
    cli(
        "train",
        "--dataset",
        write_classes(folder / "images", 30, start=200),
        "--recipe",
        scratch,
        "--run",
        folder / "run",
        "--set",
        "k_max=3",
    )
    cli("score", "--ood", strangers, "--run", folder / "run")
    return folder / "run"


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("predict", "calibration.safetensors encoder.onnx scorer.onnx"),
        ("quality", "prototypes.safetensors"),
        ("report", "splits.json k.safetensors features.safetensors head.safetensors scores.safetensors"),
        ("score", "statistics.safetensors backbone/model.safetensors"),
    ],
)
def test_another_runs_file_is_refused_by_name(trained, other, strangers, command, names):
    run, arguments = trained("scratch"), {"predict": [strangers], "score": ["--ood", strangers]}.get(command, [])
    cli("score", "--ood", strangers)
    for name in names.split():
        own = (run / name).read_bytes()
        shutil.copyfile(other / name, run / name)
        assert f"{name} " in (said := refusal(command, *arguments))
        assert "belongs to another run" in said
        (run / name).write_bytes(own)


def test_another_runs_checkpoint_is_not_resumed(photos, scratch, other):
    cli("select-k", "--dataset", photos, "--recipe", scratch)
    shutil.copy(other / "checkpoint.safetensors", "apex-run")
    assert "checkpoint.safetensors belongs to another run" in refusal("train")


def test_figures_are_not_filed_under_a_run_that_replaced_theirs(run, strangers, monkeypatch):
    def replacing(*arguments):
        cli("train", "--force", "--seed", 1)
        store(*arguments)

    store = score._store
    monkeypatch.setattr(score, "_store", replacing)
    assert "was replaced while" in cli("score", "--ood", strangers).stderr
    assert not (run / "metrics.json").exists()


def test_calibration_can_be_made_again_without_the_pictures(run, tmp_path):
    fresh = write_classes(tmp_path / "fresh", 7, start=100)
    answer("calibrate", fresh)
    expected = {row["path"]: row["score"] for row in answer("predict", fresh)["predictions"]}
    shutil.rmtree(fresh)
    detector, kept = Detector.load(), read_calibration_images(Run.trained(Path(run)))
    np.testing.assert_array_equal(detector.model.scorer(kept.embeddings).scores, detector.calibration)
    assert [expected[name] for name in kept.names] == detector.calibration.tolist()
