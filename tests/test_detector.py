import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from support.images import write_classes
from support.running import answer, assert_exports_its_verdicts, cli

import apexctl
from apexctl import Detector, InputError


def test_paths_pictures_and_tensors_get_the_verdicts_of_predict(run, photos, strangers):
    paths = [*sorted(photos.glob("bee/*"))[:5], *sorted(strangers.iterdir())[:3]]
    expected, detector = answer("predict", *paths)["predictions"], Detector.load(run)
    pictures = [Image.open(path) for path in paths]
    batch = torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2)
    one_by_one = [verdict for path in paths for verdict in detector(path)]

    for verdicts in (one_by_one, *map(detector, (paths, pictures, batch, batch / 255))):
        assert [(v.verdict, v.class_) for v in verdicts] == [(row["verdict"], row["class"]) for row in expected]
        assert [v.score for v in verdicts] == pytest.approx([row["score"] for row in expected], rel=1e-4)
    assert {row["verdict"] for row in expected} == {"id", "ood"}


def test_bad_input_is_an_error_row_or_a_refusal(run):
    detector = Detector.load(run)
    assert [verdict.verdict for verdict in detector("gone.jpg")] == ["error"]
    with pytest.raises(InputError, match="Do not normalise"):
        detector(torch.randn(3, 8, 8))
    with pytest.raises(InputError, match=r"\[3, H, W\]"):
        detector(torch.rand(8, 8, 3))


def test_the_stages_are_silent_functions(photos, frozen, strangers, capfd):
    selection = apexctl.select_k(photos, recipe=frozen, settings={"k": 2})
    assert apexctl.train().prototypes == selection.prototypes == len(apexctl.quality().prototypes) == 6
    assert apexctl.score(strangers).mean["fusion"].auroc == 100
    assert apexctl.collisions(2).colliding_prototypes == 6
    assert capfd.readouterr() == ("", "")
    assert all(hasattr(apexctl, name) for name in apexctl.__all__)


@pytest.mark.parametrize("kind", [["frozen"], ["scratch"], ["scratch", "--set", "objective=supcon"]], ids=" ".join)
def test_onnx_runtime_gives_the_verdicts_of_predict(trained, photos, strangers, kind):
    trained(*kind)
    assert_exports_its_verdicts(photos, strangers)


def test_an_export_is_called_out_of_date_when_the_verdicts_change(run, tmp_path):
    fresh = write_classes(tmp_path / "fresh", 7, start=100)
    assert "out of date" not in cli("calibrate", fresh).stderr
    cli("export", "--output", "mine.onnx")
    shutil.copy("mine.onnx", run / "detector.onnx")
    warned = cli("calibrate", fresh).stderr
    assert all(f"{path} is now out of date" in warned for path in (tmp_path / "mine.onnx", run / "detector.onnx"))
    assert "mine.onnx is now out of date" in cli("train", "--force", "--seed", 1).stderr
