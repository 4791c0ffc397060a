import errno
import json
import math
import shutil
import signal
from pathlib import Path

import pytest
import torch
from support import interrupted_script
from support.images import write_classes, write_images
from support.running import answer, cli, contents, python, refusal, stored_tensors

import apexctl
from apexctl.engine.checks.made_up import pictures_to_flag
from apexctl.engine.training import pace
from apexctl.engine.training.checkpoints import read_log
from apexctl.engine.training.optimising import Schedule
from apexctl.engine.training.step import Trainer
from apexctl.models.encoder import build_encoder
from apexctl.recipe import Recipe, load_recipe
from apexctl.run.writing import writing
from apexctl.tensor_files import Tensors

RUN = Path("apex-run")
STEPS_PER_EPOCH = 3


@pytest.fixture
def train(photos, scratch):
    return ["train", "--dataset", photos, "--recipe", scratch]


def assert_identical(first, second):
    torch.testing.assert_close(stored_tensors(first), stored_tensors(second), rtol=0, atol=0, equal_nan=True)
    logs = [[row | {"images_per_second": 0} for row in read_log(run)] for run in (first, second)]
    assert logs[0] == logs[1]


def at_step(monkeypatch, step, action):
    take_step = Trainer.take_step

    def patched(trainer):
        if trainer.step == step:
            action(trainer)
        return take_step(trainer)

    monkeypatch.setattr(Trainer, "take_step", patched)


def checkpoint_step(run=RUN):
    return int(Tensors(run / "checkpoint.safetensors")["step"])


def test_the_same_seed_gives_identical_tensors_and_another_does_not(trained, train):
    cli(*train, "--run", "again")
    assert_identical(trained("scratch"), Path("again"))
    cli(*train, "--run", "other", "--seed", 1)
    with pytest.raises(AssertionError):
        assert_identical(RUN, Path("other"))


def test_test_images_have_no_influence(tmp_path, scratch):
    for name, start in (("a", 100), ("b", 200)):
        write_classes(tmp_path / name / "train", 20)
        write_classes(tmp_path / name / "test", start // 50, start=start)
        cli("train", "--dataset", name, "--recipe", scratch, "--run", f"run-{name}")
    assert_identical(Path("run-a"), Path("run-b"))


@pytest.mark.parametrize(("moment", "count"), [("step", 2 * STEPS_PER_EPOCH + 1), ("checkpoint", 3)])
def test_a_killed_run_resumes_to_identical_tensors(trained, train, moment, count):
    python(interrupted_script, "SIGKILL", moment, count, *train, "--run", "killed", status=-signal.SIGKILL)
    assert checkpoint_step(Path("killed")) == 2 * STEPS_PER_EPOCH
    assert f"Resuming at step {2 * STEPS_PER_EPOCH}" in cli(*train, "--run", "killed").stderr
    assert_identical(trained("scratch"), Path("killed"))
    assert not list(Path("killed").glob(".*.partial"))


@pytest.mark.parametrize(
    ("number", "flags"),
    [
        (signal.SIGTERM, ()),
        (signal.SIGINT, ("--set", "precision=bf16")),
        (signal.SIGTERM, ("--set", "precision=fp16", "--set", "optimizer=adamw", "--set", "learning_rate=0.001")),
    ],
)
def test_a_signal_saves_within_an_epoch_and_the_run_resumes_exactly(trained, train, monkeypatch, number, flags):
    straight = trained("scratch", *flags)
    with monkeypatch.context() as patch:
        at_step(patch, 3, lambda _: signal.raise_signal(number))
        assert "Stopped at step 4 of 12, and saved" in refusal(*train, *flags, "--run", "stopped", status=1)
    cli("train", "--run", "stopped")
    assert_identical(straight, Path("stopped"))


def test_mixed_precision_reaches_the_network_and_not_the_prototypes(train, monkeypatch):
    seen = set()

    def watch(trainer):
        trainer.model[0].backbone.conv1.register_forward_hook(lambda *call: seen.add(call[2].dtype))

    at_step(monkeypatch, 0, watch)
    assert math.isfinite(answer(*train, "--set", "precision=bf16")["loss"])
    assert torch.bfloat16 in seen
    assert Tensors(RUN / "checkpoint.safetensors")["objective.prototypes"].dtype == torch.float32


def test_checkpoints_also_go_by_time(train, monkeypatch):
    saved = []
    at_step(monkeypatch, 2, lambda _: saved.append(checkpoint_step()))
    cli(*train, "--set", "checkpoint_minutes=1e-9")
    assert saved == [2]


def test_a_nan_loss_names_its_step_and_keeps_the_last_checkpoint(train, monkeypatch):
    at_step(monkeypatch, 4, lambda trainer: next(trainer.model.parameters()).data.fill_(math.nan))
    assert "at step 5" in refusal(*train, status=1)
    assert checkpoint_step() == STEPS_PER_EPOCH
    assert all(tensor.isfinite().all() for tensor in stored_tensors(RUN, "checkpoint.*").values())


def test_a_full_disk_keeps_the_last_checkpoint(train, monkeypatch):
    def full(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    at_step(monkeypatch, 4, lambda _: monkeypatch.setattr(Path, "write_bytes", full))
    assert "No space left on device" in refusal(*train, status=1)
    assert checkpoint_step() == STEPS_PER_EPOCH


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["train", "--set", "learning_rate=0.3"], "learning_rate was 0.1, now 0.3"),
        (["select-k", "--k", 2], "k was 6, now 2"),
        (["train", "--dataset", "others"], "images or labels differ"),
    ],
)
def test_a_changed_rerun_is_refused_until_forced(trained, tmp_path, arguments, named):
    write_classes(tmp_path / "others", 12, start=500)
    before = contents(trained("scratch"))
    assert named in refusal(*arguments)
    assert contents(tmp_path / RUN) == before
    cli(*arguments, "--force", *(["--recipe", json.loads(before[tmp_path / RUN / "run.json"])["recipe_name"]]))
    assert contents(tmp_path / RUN) != before


def test_a_forced_command_resumes_its_own_checkpoint_unless_that_is_damaged(train, monkeypatch):
    at_step(monkeypatch, 3, lambda _: signal.raise_signal(signal.SIGTERM))
    refusal(*train, "--force", status=1)
    (RUN / "checkpoint.safetensors").write_text("damaged")
    assert "Stopped at step 4" in refusal(*train, "--force", status=1)
    assert "Resuming at step 4" in cli(*train, "--force").stderr


@pytest.mark.parametrize("key", ["backbone", "encoder"])
def test_a_forced_run_that_cannot_start_keeps_the_old_one(trained, key):
    run = trained("scratch")
    before = contents(run)
    assert "nobody/nothing" in refusal("train", "--force", "--set", f"{key}=nobody/nothing")
    assert contents(run) == before


def test_a_refused_alpha_is_corrected_without_training_again(train):
    assert "Choose an alpha" in refusal(*train, "--set", "alpha=-5")
    assert "Resuming at step 12 of 12" in cli("train", "--set", "alpha=0.3").stderr


def test_a_second_writer_is_refused(train):
    with writing(RUN):
        assert "Another command is writing" in refusal(*train)


def test_one_class_is_refused(tmp_path, scratch):
    write_images(tmp_path / "photos/cat", 0, 5)
    assert 'photos has one class, "cat"' in refusal("train", "--dataset", "photos", "--recipe", scratch)


def test_the_schedule_matches_torchs_cosine_after_its_warm_up():
    schedule = Schedule.of(Recipe(epochs=10, batch_size=10, warmup=0.1, learning_rate=0.5), images=105)
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.5)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 90, eta_min=0.0005)
    assert [schedule.learning_rate(step) for step in (0, 4, 9)] == pytest.approx([0.05, 0.25, 0.5])
    for step in range(10, 100):
        assert schedule.learning_rate(step) == pytest.approx(cosine.get_last_lr()[0])
        optimizer.step()
        cosine.step()


def test_the_log_and_a_tracker_get_every_epoch(train):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    cli(*train, "--set", "trackers=tensorboard")
    log = read_log(RUN)
    assert [row["epoch"] for row in log] == [1, 2, 3, 4]
    assert {"loss", "mle", "contrast", "min_separation", "collisions", "images_per_second"} <= set(log[0])
    events = EventAccumulator(str(RUN / "trackers/apexctl")).Reload().Scalars("loss")
    assert [event.value for event in events] == pytest.approx([row["loss"] for row in log])
    assert '"nonesuch" is unknown' in refusal(*train, "--set", "trackers=nonesuch")


def test_a_run_of_days_says_so_and_names_frozen(listener):
    recipe = load_recipe("cifar100", {"width": 4, "epochs": 10**7})
    pace.warn_if_slow(build_encoder(recipe, 32), recipe, 50_000, listener)
    assert listener.warned("days", "--recipe frozen")


def test_finetuning_moves_only_the_last_blocks(photos, tiny_dino):
    settings = {"backbone": str(tiny_dino), "image_size": 64, "epochs": 1, "train_blocks": 1}
    settings["encoder"] = "pixels"
    apexctl.train(photos, recipe="finetune", settings=settings)
    before, after = stored_tensors(tiny_dino), stored_tensors(RUN / "backbone")
    moved = {name for name in before if not torch.equal(before[name], after[name])}
    assert any("layer.2." in name for name in moved)
    assert all("layer.2." in name or ":layernorm" in name for name in moved)


def test_a_frozen_run_encodes_each_image_once_and_again_only_if_it_changes(
    photos, frozen, tmp_path, empty_cache, encoded_batches
):
    root = shutil.copytree(photos, tmp_path / "photos")
    train = ["train", "--dataset", root, "--recipe", frozen, "--set", "test_fraction=0", "--force"]
    cli(*train)
    assert sum(encoded_batches) == (images := 90 + len(pictures_to_flag()))
    cli(*train)
    assert sum(encoded_batches) == images
    shutil.copy(write_images(tmp_path / "new", 0, 1, start=900) / "900.png", root / "ant/0.png")
    cli(*train)
    assert sum(encoded_batches) == images + 1


@pytest.mark.parametrize("sizes", [(20, 20), (1, 3, 80)])
def test_small_and_unequal_classes_support_the_default_rate(tmp_path, frozen, strangers, sizes):
    for pattern, size in enumerate(sizes):
        write_images(tmp_path / "set" / str(pattern), pattern, size)
    assert answer("train", "--dataset", "set", "--recipe", frozen)["calibration_images"] >= 19
    assert {verdict.verdict for verdict in apexctl.Detector.load()(strangers.iterdir())} == {"ood"}
