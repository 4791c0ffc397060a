"""select-k, train, quality, score and collisions, with the JSON keys that scripts rely on."""

import json
import shutil
from pathlib import Path

import pyarrow
import pytest
import torch
from pyarrow import parquet
from support.images import CLASSES, STRANGE, write_classes, write_images
from support.running import answer, cli, refusal

from apexctl.tensor_files import Tensors


def test_the_papers_commands_carry_everything_through_the_run(data_root, tiny_dino):
    write_classes(data_root / "cifar100/train", 8)
    write_classes(data_root / "cifar100/test", 2, start=50)
    for name in ("svhn", "lsun"):
        write_images(data_root / name, STRANGE, 5)

    chosen = cli("select-k", "--dataset", "cifar100", "--encoder", tiny_dino, "--json")
    assert "Recipe: cifar100" in chosen.stderr
    k = json.loads(chosen.stdout)["k"]
    assert list(k) == list(CLASSES)
    assert {"epochs": 1, "processes": 1}.items() <= answer("train", "--epochs", 1, "--set", "width=4").items()

    quality = answer("quality")
    assert {"class", "index", "samples", "cohesion", "separation", "quality"} <= set(quality["prototypes"][0])
    assert {row["class"]: row["k"] for row in quality["classes"]} == k
    assert {"colliding_prototypes", "percent", "min_separation", "pairs"} <= set(answer("collisions"))

    score = answer("score", "--ood", "svhn,lsun")
    keys = {"scorer", "ood", "images", "fpr95", "auroc", "aupr_in", "aupr_out", "fpr95_ci", "auroc_ci"}
    assert keys <= set(score["results"][0])
    assert list(score["mean"]) == ["paos", "mahalanobis"]
    assert {"scorer": "paos", "ood": "svhn", "fpr95": 3.27, "auroc": 99.22} in score["published"]
    shown = cli("score", "--ood", "svhn,lsun").stdout
    assert all(part in shown for part in ("Published FPR95", "3.27 / 99.22", "not the paper's setting", "stand-in"))
    assert "apexctl calibrate" in refusal("predict", "svhn")


def test_select_k_finds_the_modes_and_follows_its_flags(tmp_path, frozen):
    root = write_classes(tmp_path / "set", 20, ["plain", "varied"])
    write_images(root / "varied", 7, 20, start=100)
    select = ["select-k", "--dataset", root, "--recipe", frozen]
    assert answer(*select, "--set", "pca=4", "--k-max", 2)["k"]["varied"] == 2
    assert answer(*select, "--k", 3)["k"] == {"plain": 3, "varied": 3}
    assert answer("select-k", "--k-max", 1)["k"] == {"plain": 1, "varied": 1}
    assert answer(*select, "--k", 3)["strategy"] == answer(*select)["strategy"] == "fixed"
    assert answer("train")["prototypes"] == 6


def test_a_run_may_be_named_after_its_data_set(data_root, frozen):
    write_classes(data_root / "mine", 10)
    cli("select-k", "--dataset", "mine", "--recipe", frozen, "--run", "mine")
    assert answer("train", "--run", "mine")["classes"] == 3


def test_quality_sorts_and_collisions_name_the_classes(run):
    every = answer("quality")["prototypes"]
    assert sum(row["samples"] for row in every) == json.loads((run / "run.json").read_text())["images"]["train"]
    worst = min(every, key=lambda row: row["separation"])
    assert answer("quality", "--sort", "separation", "--top", 1)["prototypes"] == [worst]

    cli("collisions", "--check", "--threshold", worst["separation"] / 2)
    found = json.loads(
        cli("collisions", "--check", "--json", "--threshold", worst["separation"] + 1e-5, status=1).stdout
    )
    (pair,) = found["pairs"]
    assert (found["colliding_prototypes"], found["percent"]) == (2, pytest.approx(200 / len(every)))
    assert worst["class"] in (pair["class_a"], pair["class_b"])
    assert pair["class_a"] in cli("collisions", "--threshold", 2).stdout


def test_one_folder_on_both_sides_scores_fifty(run, strangers):
    result = answer("score", "--id", strangers, "--ood", strangers, "--limit", 9)
    assert [(row["auroc"], row["images"]) for row in result["results"]] == [(50, 9)] * 3
    scores = Tensors(run / "scores.safetensors")
    assert torch.equal(scores["fusion.0"], scores["fusion.1"])


def test_swapped_sets_get_a_warning_and_keep_their_sign(run, photos, strangers):
    result = cli("score", "--id", strangers, "--ood", photos, "--scorer", "fusion", "--json")
    assert json.loads(result.stdout)["mean"]["fusion"]["auroc"] == 0
    assert "far under chance" in result.stderr


def test_left_out_classes_are_an_ood_set_and_the_mean_is_unweighted(trained, photos):
    trained("frozen", "--leave-out", "cat")
    result = answer("score", "--ood", f"left-out,{photos / 'ant'}", "--positive", "ood")
    left_out, known = result["results"][:2]
    assert (left_out["scorer"], left_out["images"], left_out["auroc"], result["accuracy"]) == ("fusion", 30, 100, 100)
    assert result["mean"]["fusion"]["auroc"] == pytest.approx((100 + known["auroc"]) / 2)
    assert "ID images rejected" in result["fpr95_meaning"]


@pytest.mark.parametrize("kind", ["frozen", "scratch"])
@pytest.mark.parametrize(
    ("objective", "own", "refused"),
    [
        ("palm", {"fusion", "paos", "prototype"}, "energy"),
        ("cider", {"fusion", "paos", "prototype"}, "odin"),
        ("supcon", set(), "paos"),
        ("cross-entropy", {"msp", "energy", "odin", "vim"}, "paos"),
    ],
)
def test_each_objective_gets_the_scorers_that_fit_it(trained, strangers, kind, objective, own, refused):
    trained(kind, "--set", f"objective={objective}")
    result = answer("score", "--ood", strangers, "--scorer", "all")
    assert set(result["mean"]) == own | {"mahalanobis", "rmd", "knn", "clipped-knn", "ssd"}
    assert result["mean"]["mahalanobis"]["auroc"] > 80
    assert "These fit the run: " in refusal("score", "--ood", strangers, "--scorer", refused)
    if "paos" in own:
        assert {row["k"] for row in answer("quality")["classes"]} == {6 if objective == "palm" else 1}
    else:
        assert "has no prototypes" in refusal("collisions")


def test_all_scorers_share_one_extraction(run, strangers, empty_cache, encoded_batches):
    result = answer("score", "--ood", strangers, "--scorer", "all")
    assert sum(encoded_batches) == result["id_images"] + 17


def containers(root):
    """The images of class folders in every other form, listed in another order."""
    paths = sorted(root.glob("*/*"), reverse=True)
    labels = [CLASSES.index(path.parent.name) for path in paths]
    Path("set.csv").write_text("".join(f"{path},{path.parent.name}\n" for path in paths))
    Path("set.txt").write_text("".join(f"{path} {label}\n" for path, label in zip(paths, labels, strict=True)))
    features = {"info": {"features": {"label": {"_type": "ClassLabel", "names": CLASSES}}}}
    table = pyarrow.table({"img": [{"bytes": path.read_bytes(), "path": None} for path in paths], "label": labels})
    parquet.write_table(table.replace_schema_metadata({"huggingface": json.dumps(features)}), "set.parquet")
    return ["set.csv", "set.txt", "set.parquet", *(shutil.make_archive("set", kind, root) for kind in ("zip", "gztar"))]


def test_every_container_gives_the_same_k_and_scores(photos, frozen, strangers):
    def outcome(source):
        run = ["--run", f"run-{Path(source).name}"]
        k = answer("select-k", "--dataset", source, "--recipe", frozen, "--set", "pca=2", *run)["k"]
        cli("train", *run)
        rows = answer("predict", strangers, source, *run)["predictions"]
        return list(k.values()), sorted(row["score"] for row in rows)

    k, scores = outcome(photos)
    for source in containers(photos):
        assert outcome(source) == (k, pytest.approx(scores, rel=1e-6)), source
