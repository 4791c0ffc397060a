import os
import shutil
from pathlib import Path

import pytest
from support.images import STRANGE, picture
from support.running import answer, cli, python, refusal

from apexctl import InputError, __version__
from apexctl.cli.app import app


def test_help_does_not_load_torch():
    done = python("-X", "importtime", "-m", "apexctl", "--help")
    assert all(name.encode() in done.stdout for name in app.commands)
    assert b"click" in done.stderr
    assert b"torch" not in done.stderr


def test_version_and_shell_completion():
    assert __version__ in cli("--version").stdout
    completing = {"_APEXCTL_COMPLETE": "bash_complete", "COMP_WORDS": "apexctl col", "COMP_CWORD": "1"}
    assert python("-m", "apexctl", env=os.environ | completing).stdout.split() == [b"plain,collisions"]


@pytest.mark.parametrize("command", [["score"], ["quality"], ["collisions"], ["report"], ["predict", "."], ["train"]])
def test_a_command_out_of_order_names_the_one_to_run_first(command):
    assert "apexctl train --dataset" in refusal(*command)
    assert not list(Path().iterdir())


def test_scoring_after_select_k_alone_names_train(photos, frozen):
    cli("select-k", "--dataset", photos, "--recipe", frozen)
    assert "Run `apexctl train` first" in refusal("score", "--ood", photos)


def test_debug_shows_the_traceback():
    with pytest.raises(InputError):
        cli("quality", "--debug")


def test_the_run_folder_can_come_from_the_environment(run, monkeypatch):
    monkeypatch.setenv("APEXCTL_RUN", str(shutil.move(run, "elsewhere")))
    assert len(answer("quality")["classes"]) == 3


def test_names_survive_a_console_that_is_not_utf8(run):
    picture(STRANGE).save("café 猫 [bold].png")
    done = python("-m", "apexctl", "predict", "café 猫 [bold].png", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "café \\u732b [bold].png" in done.stdout.decode("cp1252")


def test_the_demo_runs_with_no_network(monkeypatch, tmp_path):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "no models"))
    result = cli("demo")
    assert "K is chosen on pixels" in result.stderr
    figures = answer("score", "--run", "apex-demo", "--ood", "left-out,demo-patches", "--scorer", "paos")["results"]
    assert [row["auroc"] >= 99 for row in figures] == [True, True]
    assert all(row["cohesion"] > 0.9 for row in answer("quality", "--run", "apex-demo")["prototypes"] if row["samples"])
    assert (tmp_path / "apex-demo/report.html").exists()


def test_reading_prototypes_loads_no_model_library(run):
    program = "import sys, apexctl; apexctl.quality(); apexctl.collisions(); print(*sys.modules)"
    assert not {"torchvision", "transformers", "sklearn", "accelerate"} & set(
        python("-c", program).stdout.decode().split()
    )
