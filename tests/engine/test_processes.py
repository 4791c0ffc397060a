"""Two real processes on loopback, against one."""

import json
from pathlib import Path
from unittest.mock import Mock

import pytest
import timm
import torch
from safetensors.torch import load_file
from support import interrupted_script, shared_work
from support.running import answer, cli, stored_tensors, two_processes

from apexctl.engine.processes import _with_shared_statistics
from apexctl.engine.training.checkpoints import Journal, read_log
from apexctl.engine.training.step import Schedule
from apexctl.recipe import Recipe


def test_two_processes_agree_with_one_on_prototypes_gradients_and_rows(strangers):
    two_processes(shared_work.__file__, strangers)
    first, second = (load_file(f"rank-{rank}-of-2.safetensors") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, shared_work.work(strangers))
    assert [len(first[f"rows of {count}"]) for count in (1, 7, 16, 17)] == [1, 7, 16, 17]


def test_sharing_batch_statistics_keeps_timms_activations():
    model, x = timm.create_model("test_efficientnet").eval(), torch.randn(2, 3, 32, 32)
    expected = model(x)
    torch.testing.assert_close(_with_shared_statistics(model).eval()(x), expected, atol=0, rtol=1e-4)
    assert any(isinstance(module, torch.nn.SyncBatchNorm) for module in model.modules())


def test_only_the_main_processs_clock_asks_for_a_checkpoint():
    recipe = Recipe(checkpoint_minutes=1e-12)
    for is_main in (True, False):
        trainer = Mock(step=1, recipe=recipe, schedule=Schedule.of(recipe, 5000), world=Mock(is_main=is_main))
        assert Journal(trainer).save_due() == is_main


@pytest.fixture
def train(photos, scratch, tiny_dino):
    """A network without batch norm, and a batch that two processes cannot share equally."""
    settings = [f"backbone={tiny_dino}", "batch_size=15", "learning_rate=0.001"]
    return ["train", "--dataset", photos, "--recipe", scratch, "--epochs", 2, *(f"--set={each}" for each in settings)]


def assert_trained_alike(first, second):
    checkpoints = [stored_tensors(Path(run), "checkpoint.*") for run in (first, second)]
    weights = [{name: tensor for name, tensor in each.items() if "optimizer" not in name} for each in checkpoints]
    torch.testing.assert_close(*weights, atol=1e-5, rtol=0)
    rates = [[(row["step"], row["learning_rate"]) for row in read_log(Path(run))] for run in (first, second)]
    assert rates[0] == rates[1]


def test_torchrun_makes_one_run_that_matches_one_process(train):
    done = two_processes("-m", "--", "apexctl", *train, "--run", "two", "--json")
    assert json.loads(done.stdout)["processes"] == 2
    assert done.stderr.count(b"Next: apexctl") == 1
    assert answer(*train, "--run", "one")["processes"] == 1
    assert_trained_alike("one", "two")


def test_a_signal_to_one_of_two_processes_stops_both_and_one_process_resumes(train):
    done = two_processes("--", interrupted_script, "SIGTERM", "step", 1, *train, "--run", "moved", status=1)
    assert done.stderr.count(b"Stopped at step 2") == 1
    assert "Resuming at step 2" in cli(*train, "--run", "moved").stderr
    cli(*train, "--run", "one")
    assert_trained_alike("one", "moved")
