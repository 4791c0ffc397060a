import csv
import io
import shutil
import signal
from collections import Counter
from pathlib import Path

import pytest
from support.images import STRANGE, write_classes, write_images
from support.running import answer, cli, refusal

from apexctl.data.benchmarks.catalogue import GROUPS
from apexctl.engine.studies.modes import recovery
from apexctl.engine.studies.variants import STUDIES
from apexctl.engine.training.step import Trainer
from apexctl.method.objectives.registry import OBJECTIVES


@pytest.fixture
def ablate(photos, frozen, strangers):
    common = ["--dataset", photos, "--recipe", frozen, "--ood", f"{strangers},{photos / 'ant'}", "--epochs", 2]
    return lambda study, seeds=2: ["ablate", study, "--seeds", seeds, *common]


@pytest.fixture
def steps(monkeypatch):
    """Every optimiser step taken; the third of all is interrupted if `steps.interrupt` is set."""

    class Steps(list):
        interrupt = False

    taken, take_step = Steps(), Trainer.take_step

    def counted(trainer):
        taken.append(trainer.step)
        if taken.interrupt and len(taken) == 3:
            signal.raise_signal(signal.SIGINT)
        return take_step(trainer)

    monkeypatch.setattr(Trainer, "take_step", counted)
    return taken


def test_studies_resume_share_runs_and_retrain_nothing_for_scoring(ablate, steps):
    steps.interrupt = True
    refusal(*ablate("alpha"), status=1)
    alpha, terms = answer(*ablate("alpha")), answer(*ablate("quality-terms"))
    assert steps == [0, 1, 0, 1]
    figures = {row["variant"]: row["figures"]["auroc"]["values"] for row in alpha["rows"] + terms["rows"]}
    assert (figures["alpha 0"], figures["alpha 0.5"]) == (figures["none"], figures["both"])


def test_a_study_reuses_the_trained_run_until_the_images_change(photos, frozen, strangers, steps):
    root = shutil.copytree(photos, Path("set"))
    cli("train", "--dataset", root, "--recipe", frozen, "--epochs", 2, "--set", "calibration_fraction=0")
    study = ["ablate", "alpha", "--seeds", 1, "--ood", strangers]
    cli(*study)
    assert steps == [0, 1]
    write_images(root / "ant", 0, 9, start=100)
    cli(*study)
    assert steps == [0, 1, 0, 1]


def test_the_main_table_pairs_each_method_with_palm(ablate, steps):
    study = answer(*ablate("methods"))
    assert steps.count(0) == (len(OBJECTIVES) + 1) * 2  # CSI also trains its probe
    weights = list(Path().glob("apex-run/studies/runs/*/backbone/model.safetensors"))
    assert (len(weights), len({path.stat().st_ino for path in weights})) == (2 * len(OBJECTIVES), 1)
    baseline, *others = (row["figures"]["auroc"] for row in study["rows"])
    assert (study["baseline"], baseline["difference"], len(others)) == ("PALM", None, 16)
    for figure in others:
        low, high = figure["difference_ci"]
        assert figure["difference"] == pytest.approx(figure["mean"] - baseline["mean"]) == (low + high) / 2


def test_the_k_studies_count_prototypes_in_every_format(ablate):
    rows = answer(*ablate("fixed-k", 1))["rows"]
    assert [row["figures"]["prototypes"]["mean"] for row in rows[1:]] == [3, 6, 12, 18, 24]

    study = ablate("k-strategy", 1)
    assert "Lowest separation" in cli(*study).stdout
    assert "| shuffle-bic |" in cli(*study, "--format", "markdown").stdout
    table = list(csv.DictReader(io.StringIO(cli(*study, "--format", "csv").stdout)))
    assert {"collisions", "min_separation", "fpr95"} <= {row["figure"] for row in table}
    cli(*study, "--output", "table.tex")
    assert Path("table.tex").read_text().count(r"\\") == 6


def test_an_unknown_study_lists_the_real_ones():
    assert "k-strategy" in refusal("ablate", "k")


def test_every_missing_set_is_named_before_any_training(photos, frozen, data_root, steps):
    message = refusal("ablate", "methods", "--dataset", photos, "--recipe", frozen, "--ood", "imagenet-fix,lsun-fix")
    assert all(part in message for part in ("2 sets", "imagenet-fix has no", "lsun-fix has no"))
    assert not steps


def test_the_main_table_shows_the_papers_means_and_how_the_run_departs(data_root, monkeypatch):
    kept = [variant for variant in STUDIES["methods"] if variant.name in ("PALM", "VOS", "dmpl-like")]
    monkeypatch.setitem(STUDIES, "methods", kept)
    write_classes(data_root / "cifar100", 8)
    for name in GROUPS["cifar100"]["far"]:
        write_images(data_root / name, STRANGE, 3)
    study = ["ablate", "methods", "--dataset", "cifar100", "--seeds", 1, "--epochs", 1, "--set", "width=4"]
    result = cli(*study, "--format", "markdown")
    printed = [line.split("|")[-2].strip() for line in result.stdout.splitlines()[2:]]
    assert printed == ["33.41 / 92.47", "64.18 / 83.95", ""]
    assert all(part in result.stderr for part in ("not the paper's setting", "epochs=1", "stand-in"))


def test_the_modes_study_merges_classes_of_equal_size_and_compares_within_a_scorer(frozen):
    kinds = write_classes(Path("kinds"), 24, classes=[f"kind-{letter}" for letter in "abcdefghijklmno"])
    study = answer(
        "ablate", "modes", "--dataset", kinds, "--recipe", frozen, "--seeds", 1, "--set", "near_copies=false"
    )

    listed = list(csv.DictReader(Path("apex-run/studies/modes.csv").read_text().splitlines()))
    found = Counter((row["label"], Path(row["path"]).parent.name[-1]) for row in listed if row["split"] == "train")
    merged = {("group 1", "a"): 20, ("group 2", "f"): 10, ("group 2", "g"): 10}
    merged |= {("group 3", "k"): 7, ("group 3", "l"): 7, ("group 3", "m"): 6}
    assert found == merged | {("unseen", letter): 1 for letter in "bcdehijno"}

    rows = {row["variant"]: row["figures"] for row in study["rows"]}
    mean = {variant: {name: figure["mean"] for name, figure in row.items()} for variant, row in rows.items()}
    assert (mean["fixed 3, paos"]["counts_recovered"], mean["fixed 3, paos"]["prototypes"]) == (
        pytest.approx(100 / 3),
        9,
    )
    for scorer in ("prototype", "paos"):
        gain = mean[f"fixed 1, {scorer}"]["auroc"] - mean[f"bic, {scorer}"]["auroc"]
        assert rows[f"fixed 1, {scorer}"]["auroc"]["difference"] == pytest.approx(gain)
    assert study["ood"] == ["left-out"]
    cli("train", "--dataset", kinds, "--recipe", frozen)
    assert "The modes study" in Path(answer("report")["output"]).read_text()


def test_counts_are_compared_by_class_and_by_rank():
    found = recovery({"c": 9, "b": 2, "a": 4, "d": 20}, {"a": 1, "b": 2, "c": 3, "d": 4})
    assert found == pytest.approx({"counts_recovered": 25, "count_correlation": 1 - 6 * 2 / (4 * 15)})


def test_the_modes_study_needs_ten_classes(photos, frozen):
    assert "has 3 classes" in refusal("ablate", "modes", "--dataset", photos, "--recipe", frozen)
