"""A folder with no labels, or of one class, through every command."""

import json
import shutil
from pathlib import Path

import pytest
from support.images import STRANGE, picture, write_classes, write_images
from support.running import answer, assert_exports_its_verdicts, cli, refusal


def write_flat(folder, count, start=0):
    folder.mkdir()
    for pattern in range(3):
        for index in range(start, start + count):
            picture(pattern, index).save(folder / f"kind{pattern}-{index}.png")
    return folder


@pytest.fixture(scope="module")
def _flat(tmp_path_factory, frozen):
    root = tmp_path_factory.mktemp("flat")
    good = write_flat(root / "good", 40)
    for index in range(2):
        picture(STRANGE, 500 + index).save(good / f"odd{index}.png")
    # The tiny model's kinds lie so close that int8 rounding, which varies with the CPU, can change the count of modes.
    settings = ["--set=test_fraction=0", "--set=int8=false"]
    cli("train", "--dataset", good, "--recipe", frozen, *settings, "--run", root / "run")
    return root


@pytest.fixture
def learnt(_flat):
    shutil.copytree(_flat / "run", "apex-run")
    return answer("train")


def test_it_finds_the_modes_and_names_the_nearest(learnt, tmp_path):
    assert (learnt["classes"], learnt["calibration_images"]) == (1, 122)
    assert learnt["prototypes"] in (3, 4)  # the strangers may buy one more
    examples = [Path(row["example"]).name[:5] for row in answer("quality")["prototypes"]]
    rows = answer("predict", write_flat(tmp_path / "fresh", 20, start=100))["predictions"]
    assert [examples[row["prototype"]] for row in rows] == [Path(row["path"]).name[:5] for row in rows]
    assert sum(row["verdict"] == "ood" for row in rows) <= 8
    assert "Nearest mode" in cli("predict", "fresh").stdout


def test_the_report_shows_the_modes(learnt):
    assert "mode 2" in Path(answer("report")["output"]).read_text()


def test_every_later_command_works_or_says_that_it_needs_two_classes(learnt, strangers, tmp_path):
    fresh = write_flat(tmp_path / "fresh", 8, start=100)
    result = answer("score", "--id", fresh, "--ood", strangers, "--scorer", "all")
    assert (result["accuracy"], result["mean"]["fusion"]["auroc"]) == (None, 100)
    assert answer("calibrate", fresh)["images"] == 24
    assert_exports_its_verdicts(strangers, fresh)
    cli("predict", strangers, "--report", "flagged.html")
    assert "nearest mode" in Path("flagged.html").read_text()
    for command in (["ablate", "methods"], ["score", "--scorer", "rmd"]):
        assert "two classes" in refusal(*command, "--ood", strangers)
    assert "two classes" in refusal("collisions")


@pytest.mark.parametrize("inner", ["", "cat"])
def test_twenty_images_are_enough_and_fewer_are_told_how_many_to_add(tmp_path, frozen, strangers, inner):
    train = ["train", "--dataset", "set", "--recipe", frozen]
    write_images(tmp_path / "set" / inner, 0, 17)
    assert "at least 20: add 3 more" in refusal(*train)
    write_images(tmp_path / "set" / inner, 0, 20)
    assert answer(*train)["calibration_images"] == 20
    assert "Flagged 17 of 17" in cli("predict", strangers).stderr


def test_a_recipe_that_needs_labels_says_so(tmp_path, scratch):
    assert "--recipe frozen" in refusal("train", "--dataset", write_flat(tmp_path / "set", 8), "--recipe", scratch)


def test_labels_can_be_ignored_and_still_choose_the_strangers(tmp_path, frozen):
    write_classes(tmp_path / "set", 15)
    cli("train", "--dataset", "set", "--recipe", frozen, "--set", "labels=false", "--leave-out", "cat")
    assert json.loads(Path("apex-run/run.json").read_text())["classes"] == ["known"]
    assert answer("score")["results"][0]["images"] == 15


def test_a_class_left_out_stays_a_stranger_when_labels_are_ignored(photos, frozen):
    cli("train", "--dataset", photos, "--recipe", frozen, "--set", "labels=false", "--leave-out", "cat")
    fresh = write_classes(Path("fresh"), 15, start=100)
    assert answer("calibrate", fresh)["images"] == answer("score", "--id", fresh)["id_images"] == 30


def test_calibrating_on_strangers_is_pointed_out(learnt, tmp_path):
    assert "stranger" not in cli("calibrate", write_flat(tmp_path / "fresh", 10, start=100)).stderr
    assert "flags 100% of them" in " ".join(cli("calibrate", write_images(Path("odd"), STRANGE, 30)).stderr.split())


def test_a_flat_folder_is_not_passed_over_for_its_small_subfolders(frozen):
    write_classes(write_flat(Path("good"), 10), 6, classes=["maybe", "old"], start=100)
    assert "30 images with no class beside 12 of maybe, old" in " ".join(
        refusal("train", "--dataset", "good", "--recipe", frozen).split()
    )


def test_a_class_with_no_readable_file_does_not_leave_one_class_by_accident(frozen):
    write_images(Path("pets/cat"), 0, 24)
    Path("pets/dog").mkdir()
    Path("pets/dog/0.cr2").write_bytes(b"raw")
    train = ["train", "--dataset", "pets", "--recipe", frozen]
    assert "no readable image of pets/dog" in refusal(*train)
    assert answer(*train, "--classes", "cat")["classes"] == 1


def test_too_few_pictures_are_traced_to_the_flag_that_made_them_few(_flat, frozen):
    assert "raise --per-class" in " ".join(
        refusal("train", "--dataset", _flat / "good", "--recipe", frozen, "--per-class", 15).split()
    )


def test_strangers_are_named_among_the_calibration_images_too(frozen):
    for split, start in {"train": 0, "val": 100, "test": 200}.items():
        write_images(Path("set", split), 0, 24, start)
    picture(STRANGE, 500).save("set/val/odd.png")
    assert "set/val/odd.png" in answer("train", "--dataset", "set", "--recipe", frozen)["foreign"]
    assert "odd.png" in Path(answer("report")["output"]).read_text()


def test_small_folders_calibrate_in_their_share_when_labels_are_ignored(frozen, monkeypatch):
    monkeypatch.setattr("apexctl.data.splits.dividing.MIN_CALIBRATION", 10)
    write_classes(Path("set"), 4, classes=[f"kind-{index}" for index in range(30)])
    flags = ["--set", "labels=false", "--set", "near_copies=false", "--group-by", "none"]
    assert answer("train", "--dataset", "set", "--recipe", frozen, *flags)["images"]["calibration"] == 12
