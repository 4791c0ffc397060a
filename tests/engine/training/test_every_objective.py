"""What holds for each objective in the one loop, from scratch and frozen."""

from pathlib import Path

import pytest
import torch
from support import every_objective
from support.images import write_classes
from support.running import answer, assert_exports_its_verdicts, cli, stored_tensors, two_processes

from apexctl.engine.training.checkpoints import read_log
from apexctl.engine.training.step import Trainer
from apexctl.engine.training.views import FeatureViews, PixelViews, step_generator
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.models.encoder import build_encoder
from apexctl.recipe import Recipe

each_objective = pytest.mark.parametrize("objective", OBJECTIVES)
each_kind = pytest.mark.parametrize("kind", ["frozen", "small"])
SETTINGS = "epochs = 3\nmin_steps = 0\nbatch_size = 21\nlearning_rate = 0.001\noptimizer = 'sgd'\nimage_size = 16\n"
SETTINGS += "strategy = 'fixed'\nk = 2\ncalibration_fraction = 0\ntest_fraction = 0\ncheckpoint_epochs = 1\n"


@pytest.fixture(scope="module")
def home(tmp_path_factory, tiny_dino):
    """Few images; and recipes with no batch norm, whose batch two processes cannot share equally."""
    folder = tmp_path_factory.mktemp("objectives")
    write_classes(folder / "images", 7)
    for kind in ("frozen", "small"):
        (folder / f"{kind}.toml").write_text(f"base = '{kind}'\nbackbone = '{tiny_dino}'\n{SETTINGS}")
    return folder


def train(home, kind, objective, run):
    return every_objective.train(home / "images", home / f"{kind}.toml", objective, run)


def test_two_processes_reach_the_weights_of_one(home):
    two_processes(every_objective.__file__, "two", home / "images", *home.glob("*.toml"))
    for kind, objective in ((kind, name) for kind in ("frozen", "small") for name in OBJECTIVES):
        runs = train(home, kind, objective, f"one/{kind}/{objective}"), Path("two", kind, objective)
        one, two = (stored_tensors(run, "[ch]*.safetensors") for run in runs)
        torch.testing.assert_close(one, two, atol=2e-4, rtol=1e-3, msg=lambda text: f"{runs[0]}: {text}")  # noqa: B023


@each_kind
@each_objective
def test_a_run_that_dies_resumes_to_identical_tensors(home, monkeypatch, kind, objective):
    """It dies in its last step, when the queues are full and the outlier terms have begun."""
    take_step = Trainer.take_step

    def dying(trainer):
        if trainer.step == trainer.schedule.steps - 1:
            raise SystemExit
        return take_step(trainer)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Trainer, "take_step", dying)
        train(home, kind, objective, "resumed")
    assert len(read_log(Path("resumed"))) == 2
    runs = [train(home, kind, objective, name) for name in ("straight", "resumed")]
    torch.testing.assert_close(*map(stored_tensors, runs), rtol=0, atol=0)
    began = [row.get("outlier", 0) > 0 for row in read_log(runs[1])]
    assert began == [False, False, objective in ("vos", "npos")]


@pytest.mark.parametrize("objective", ["vos", "npos", "csi", "dmpl-like"])
def test_the_newer_rivals_give_verdicts_by_their_own_scorers(trained, photos, strangers, objective):
    trained("scratch", "--set", f"objective={objective}", "--set", "width=8", "--epochs", 12)
    assert next(iter(answer("score", "--ood", strangers)["mean"])) == OBJECTIVES[objective].own_scorer
    rows = answer("predict", photos)["predictions"]
    assert sum(row["class"] == Path(row["path"]).parent.name for row in rows) > 0.7 * len(rows)


def test_a_csi_run_exports_all_four_turns(trained, strangers):
    trained("scratch", "--set", "objective=csi", "--set", "width=8", "--epochs", 12)
    assert_exports_its_verdicts(strangers)


def test_an_outlier_term_that_never_begins_is_reported(home):
    flags = ["--recipe", home / "frozen.toml", "--set", "objective=vos", "--set", "batch_size=2", "--epochs", 1]
    assert "never began" in cli("train", "--dataset", home / "images", *flags).stderr


def test_training_views_and_embeddings_turn_alike_and_anticlockwise():
    recipe = Recipe(objective="csi", backbone="pixels", image_size=4, crop_area=1, flip=False, jitter=0, grey=0)
    pixels = torch.zeros(1, 4, 4, 3, dtype=torch.uint8)
    pixels[0, 0, 3] = 255
    corners = [3, 0, 12, 15]  # top right, top left, bottom left, bottom right
    embeddings, step = (
        build_encoder(recipe, 4).embeddings(pixels),
        (torch.tensor([0]), slice(None), step_generator(0, 0)),
    )
    assert embeddings.turns[0, :, :16].argmax(dim=1).tolist() == corners
    for views in (PixelViews(pixels.numpy(), recipe, pixels.device), FeatureViews(embeddings, recipe, pixels.device)):
        assert views.augmented(*step).flatten(1)[:, :16].argmax(dim=1).tolist() == 2 * corners
