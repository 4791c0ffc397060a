"""A trained run stands until its replacement is whole."""

import errno
import json
from pathlib import Path

import pytest
from support.running import answer, cli, refusal

from apexctl.run import writing

RETRAIN = ("train", "--force", "--seed", 1)


def scores(strangers):
    return [row["score"] for row in answer("predict", strangers)["predictions"]]


@pytest.mark.parametrize("fills_at", ["checkpoint", "head", "statistics", "calibration"])
def test_the_old_detector_survives_a_full_disk(run, strangers, monkeypatch, fills_at):
    before, write_bytes = scores(strangers), Path.write_bytes

    def write(path, content):
        if path.name.startswith(f".{fills_at}."):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write)
        assert "No space left" in refusal(*RETRAIN, status=1)
    assert scores(strangers) == before
    assert answer("train")["run"] == "apex-run"
    assert scores(strangers) != before
    assert [path.name for path in run.iterdir() if path.is_dir()] == ["backbone"]


@pytest.mark.parametrize("moment", ["deleting", "moving"])
def test_a_crash_while_they_change_places_is_mended(run, strangers, photos, frozen, monkeypatch, moment):
    cli(*RETRAIN, "--dataset", photos, "--recipe", frozen, "--run", "expected")
    owner, name = (writing, "remove") if moment == "deleting" else (Path, "replace")
    real = getattr(owner, name)

    def crash(path, *rest):
        if path.name == "head.safetensors":
            raise KeyboardInterrupt
        return real(path, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, crash)
        refusal(*RETRAIN, status=1)
    assert answer("predict", strangers) == answer("predict", strangers, "--run", "expected")


def test_a_forced_select_k_leaves_the_detector_until_train(run, strangers):
    before = scores(strangers)
    assert "stays in use" in cli("select-k", "--k", 3, "--force").stderr
    assert scores(strangers) == before
    assert answer("train")["prototypes"] == len(answer("quality")["prototypes"]) == 9


def test_the_report_drops_the_studies_of_a_replaced_run(run, strangers):
    cli("ablate", "alpha", "--seeds", 1, "--ood", strangers)
    assert 'id="studies"' in Path(answer("report")["output"]).read_text()
    cli(*RETRAIN)
    assert 'id="studies"' not in Path(answer("report")["output"]).read_text()
    assert json.loads((run / "studies/alpha.json.replaced").read_text())["study"] == "alpha"
