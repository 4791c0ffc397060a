from pathlib import Path
from xml.etree import ElementTree

import pytest
from support.running import answer, cli

from apexctl.engine.studies.collisions import departures_in_training, thinned
from apexctl.engine.training.checkpoints import read_log
from apexctl.engine.training.optimising import Schedule
from apexctl.engine.training.step import Trainer
from apexctl.recipe import load_recipe


@pytest.fixture
def study(photos, strangers, tiny_dino):
    """With no --recipe, so the study brings the paper's constants."""
    settings = (f"backbone={tiny_dino}", "image_size=32", "precision=fp32")
    sets = ["--dataset", photos, "--ood", strangers]
    return ["ablate", "collisions", *sets, "--epochs", 5, *(f"--set={each}" for each in settings)]


def test_the_study_in_miniature_follows_each_run_through_training(study):
    result = answer(*study, "--seeds", 2)
    assert result["recipe"] == "frozen-long"
    assert [(row["variant"], row["scorer"]) for row in result["rows"]] == [("PALM", "paos"), ("APEX", "paos")]
    assert result["published_caveats"] == [
        "the backbone is frozen",
        "its constants were changed (hidden_dim=128)",
        "a run took 5 steps, where the paper's take 48,500",
    ]
    assert result["rows"][0]["figures"]["prototypes"]["values"] == [18, 18]
    for row in result["rows"]:
        assert row["figures"]["collisions_ever"]["values"] == [0, 0]
        for seed, history in enumerate(row["histories"]):
            (run,) = Path("apex-run/studies/runs").glob(f"{row['variant'].lower()}-seed{seed}-*")
            assert (history["seed"], history["steps"]) == (seed, [1, 2, 3, 4, 5])
            assert history["min_separation"] == [epoch["min_separation"] for epoch in read_log(run)]
            alone, closest = answer("collisions", "--run", run), history["closest"][0]
            assert [closest["class_a"], closest["class_b"]] == alone["closest_classes"]
            assert closest["separation"] == pytest.approx(history["min_separation"][-1], abs=1e-5)
    words = set(ElementTree.parse("apex-run/studies/collisions.svg").getroot().itertext())
    assert {"PALM", "APEX", "lowest separation", "colliding prototypes"} <= words


def test_a_planted_collision_is_counted_from_its_step_and_named(study, monkeypatch):
    take_step = Trainer.take_step

    def planting(trainer):
        if trainer.recipe.objective == "palm" and trainer.step == 2:
            trainer.objective.prototypes[-1] = trainer.objective.prototypes[0]
        return take_step(trainer)

    monkeypatch.setattr(Trainer, "take_step", planting)
    palm, apex = answer(*study, "--seeds", 1)["rows"]
    assert palm["histories"][0]["collisions"] == [0, 0, 2, 2, 2]
    assert (palm["figures"]["collisions"]["mean"], apex["figures"]["collisions"]["mean"]) == (2, 0)

    shown = cli(*study, "--seeds", 1)
    assert 'PALM, seed 0: "ant" and "cat" (0.000)' in shown.stderr
    assert "Most collisions in training" in shown.stdout
    (run,) = Path("apex-run/studies/runs").glob("palm-*")
    assert "merge classes" in " ".join(cli("collisions", "--run", run).stdout.split())


def test_thinning_a_long_log_keeps_its_ends_and_its_worst():
    log = [{"step": 19 * epoch, "min_separation": 0.5 - epoch / 1e5, "collisions": 0} for epoch in range(1, 2580)]
    log[2000] |= {"min_separation": 0.002, "collisions": 2}
    log[2001] |= {"min_separation": 0.004, "collisions": 6}
    kept = thinned(log)
    assert len(kept) < 400
    assert all(row in kept for row in (log[0], log[2000], log[2001], log[-1]))


def test_the_long_recipe_departs_from_the_paper_only_in_its_network():
    recipe = load_recipe("frozen-long")
    assert departures_in_training(recipe, Schedule.of(recipe, 10_000).steps) == [
        "the backbone is frozen",
        "its constants were changed (hidden_dim=128)",
    ]
    paper = load_recipe("cifar100")
    assert departures_in_training(paper, Schedule.of(paper, 50_000).steps) == []
    assert "apex.tau=0.2" in departures_in_training(paper.with_settings({"apex.tau": 0.2}), 50_000)[0]
