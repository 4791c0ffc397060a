"""Faulty images are never learnt: they are the run's OOD set."""

import json
import shutil
from pathlib import Path

import pytest
from PIL import Image
from sklearn.metrics import roc_auc_score
from support.images import STRANGE, part, write_classes, write_images
from support.running import answer, cli, refusal, said

from apexctl.run.record import Run


def folders(samples):
    return {sample.path.parent.name for sample in samples}


def stored_splits():
    return Run.find(Path("apex-run")).read_splits()


@pytest.fixture
def sorted_parts():
    write_images(Path("set/OK"), 0, 30)
    write_images(Path("set/NG"), STRANGE, 12)
    return Path("set")


def test_they_are_set_aside_named_scored_on_and_never_calibrate(sorted_parts, frozen):
    shutil.copy("set/NG/0.png", "set/OK/misfiled.png")
    message = said(cli("train", "--dataset", sorted_parts, "--recipe", frozen))
    assert "12 faulty images (NG)" in message
    assert "misfiled.png" in message
    splits = stored_splits()
    assert (splits.classes, folders(splits.faulty), len(splits.train) + len(splits.test)) == (["OK"], {"NG"}, 30)
    assert [(row["ood"], row["images"], row["auroc"]) for row in answer("score")["results"][:1]] == [("NG", 12, 100)]
    assert "that the known images have too" in said(cli("score", "--ood", "set/OK"))

    write_images(Path("fresh/pass"), 0, 25, start=100)
    write_images(Path("fresh/fail"), STRANGE, 5, start=100)
    assert answer("calibrate", "fresh")["images"] == 25


@pytest.mark.parametrize("flags", [["--learn-faulty"], ["--classes", "OK,NG"]])
def test_they_are_ordinary_classes_on_request(sorted_parts, frozen, flags):
    cli("select-k", "--dataset", sorted_parts, "--recipe", frozen, *flags)
    cli("select-k")
    assert (stored_splits().classes, stored_splits().faulty) == (["NG", "OK"], [])


def test_an_older_run_goes_on_learning_them():
    assert Run.find(Path(__file__).parents[1] / "support/format-2/one-class").recipe.learn_faulty


def test_they_can_still_be_left_out_by_name(sorted_parts, frozen):
    cli("select-k", "--dataset", sorted_parts, "--recipe", frozen, "--leave-out", "NG")
    assert folders(stored_splits().left_out) == {"NG"}


def test_faulty_images_alone_are_refused(frozen):
    write_classes(Path("set"), 3, ["bad", "rejects"])
    assert "--learn-faulty" in refusal("train", "--dataset", "set", "--recipe", frozen)


def test_an_unknown_name_beside_the_good_one_is_pointed_out(frozen):
    write_classes(Path("set"), 12, ["normal", "pneumonia"])
    assert "Learning pneumonia as known" in said(cli("select-k", "--dataset", "set", "--recipe", frozen))
    write_classes(Path("signs"), 12, ["go", "stop"])
    assert "as known" not in said(cli("select-k", "--dataset", "signs", "--recipe", frozen, "--run", "other"))


def test_a_table_gives_the_splits_the_faults_and_their_masks(for_defects):
    rows, box = ["image,split,defect,mask"], (8, 8, 24, 24)
    Path("set").mkdir()
    for index in range(40):
        fault = "" if index < 32 else "dent" if index < 34 else "haze"
        part(index, mark=box if fault == "dent" else None).save(f"set/{index}.png")
        if fault:
            mask = Image.new("L", (128, 64))
            mask.paste(1, box)
            mask.save(f"set/m{index}.png")
        rows.append(f"{index}.png,{'train' if index < 24 else 'test'},{fault},{f'm{index}.png' if fault else ''}")
    Path("set/notes.csv").write_text("\n".join(rows))
    cli("train", "--dataset", "set", "--recipe", "defects", *for_defects)
    splits = stored_splits()
    assert {sample.path.name for sample in splits.test} == {f"{index}.png" for index in range(24, 32)}
    assert {sample.mask[0].name for sample in splits.faulty} == {f"m{index}.png" for index in range(32, 40)}

    own, given = answer("score"), answer("score", "--ood", "set/notes.csv")
    assert [(row["ood"], row["images"]) for row in own["results"]] == [("dent", 2), ("haze", 6)]
    assert (given["results"][0]["images"], given["pixels"]) == (8, pytest.approx(own["pixels"]))
    tested = answer("predict", *(f"set/{index}.png" for index in range(24, 40)))["predictions"]
    pooled = 100 * roc_auc_score([0] * 8 + [1] * 8, [row["score"] for row in tested])
    assert own["pooled"][0]["auroc"] == pytest.approx(pooled)
    assert own["mean"][own["pooled"][0]["scorer"]]["auroc"] != pytest.approx(pooled)


@pytest.mark.parametrize("hidden_by", ["a link", "a lock", "a name"])
def test_a_check_does_not_pass_images_that_it_never_saw(run, photos, hidden_by):
    Path("inbox/images").mkdir(parents=True)
    shutil.copy(photos / "ant/0.png", "inbox/images")
    strangers = write_images(Path("nas/day2" if hidden_by == "a link" else "inbox/labels"), STRANGE, 3)
    if hidden_by == "a link":
        Path("nas/day1").mkdir()
        Path("inbox/a").symlink_to(Path("nas/day1").resolve())
        Path("inbox/b").symlink_to(Path("nas").resolve())
    elif hidden_by == "a lock":
        (strangers.rename("inbox/new") / ".apexctl.lock").touch()
    assert len(json.loads(cli("predict", "inbox", "--check", "--json", status=1).stdout)["predictions"]) == 4
