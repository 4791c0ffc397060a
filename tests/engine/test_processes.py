"""Two real processes on loopback, against one."""

import json
from pathlib import Path
from unittest.mock import Mock

import pytest
import timm
import torch
from safetensors.torch import load_file
from support import interrupted_script, shared_work
from support.running import answer, cli, refusal, stored_tensors, two_processes

from apexctl.engine import processes
from apexctl.engine.processes import _with_shared_statistics
from apexctl.engine.training.checkpoints import Journal, read_log
from apexctl.engine.training.optimising import Schedule
from apexctl.errors import ApexError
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
    done = two_processes("-m", "apexctl", *train, "--run-dir", "two", "--json")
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


@pytest.fixture
def on_two_gpus(monkeypatch):
    """What a process asks of torch and Accelerate as one of two on CUDA."""
    launched = Mock(process_index=0, num_processes=2, device=torch.device("cuda:0"))
    calls = Mock(Accelerator=Mock(return_value=launched))
    monkeypatch.setenv("WORLD_SIZE", "2")
    for name in ("Accelerator", "distributed", "atexit"):
        monkeypatch.setattr(processes, name, getattr(calls, name))
    return calls


def test_gpus_neither_wait_hours_for_a_lost_peer_nor_leave_the_group_after_a_failure(on_two_gpus):
    processes.World(torch.device("cuda"))
    gpus = on_two_gpus.Accelerator.call_args.kwargs["kwargs_handlers"][0].timeout
    assert gpus < on_two_gpus.distributed.new_group.call_args.kwargs["timeout"]
    refusal("quality")
    assert not on_two_gpus.atexit.register.called
    assert not on_two_gpus.distributed.destroy_process_group.called
    cli("recipes")
    assert on_two_gpus.distributed.destroy_process_group.called


def test_machines_that_cannot_connect_are_told_of_the_interface(on_two_gpus):
    on_two_gpus.distributed.new_group.side_effect = RuntimeError("Gloo connectFullMesh failed")
    with pytest.raises(ApexError, match=r"connectFullMesh.*GLOO_SOCKET_IFNAME"):
        processes.World(torch.device("cuda"))


def test_several_processes_cannot_share_one_named_gpu(on_two_gpus):
    with pytest.raises(ApexError, match="CUDA_VISIBLE_DEVICES"):
        processes.World(torch.device("cuda")).move_to(torch.device("cuda:1"))


def test_two_processes_learn_the_patches_that_one_does(product, for_defects):
    two_processes("-m", "apexctl", "train", "--dataset", product, *for_defects, "--run-dir", "two")
    cli("train", "--dataset", product, *for_defects, "--run", "one")
    torch.testing.assert_close(*(stored_tensors(Path(run)) for run in ("one", "two")), equal_nan=True)


def test_a_named_gpu_becomes_the_current_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "set_device", chosen := Mock())
    processes.current_world().move_to(torch.device("cuda:1"))
    chosen.assert_called_once_with(torch.device("cuda:1"))
