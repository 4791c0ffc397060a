import csv
import shutil
from pathlib import Path

import pytest
from support.images import STRANGE, marked, picture, write_classes, write_images, write_marked
from support.running import answer, assert_exports_its_verdicts, cli, contents, refusal

import apexctl
from apexctl.engine.teaching import revision
from apexctl.run import writing
from apexctl.run.calibration import read_calibration, read_calibration_images
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run
from apexctl.storage import remove

RELEASED = Path(__file__).parents[1] / "support/format-2"


def flagged(*sources):
    return sum(row["verdict"] == "ood" for row in answer("predict", *sources)["predictions"])


def calibrating():
    return {Path(name).parts[-2:] for name in read_calibration_images(Run.trained(Path("apex-run"))).names}


def test_a_few_misses_teach_their_kind_and_cost_no_other(photos, frozen, strangers, encoded_batches):
    write_images(shutil.copytree(photos, Path("set")) / "ant", 5, 12, start=100)
    cli("train", "--dataset", "set", "--recipe", frozen)
    hidden, others = sorted(Path("set/ant").glob("1??.png")), write_images(Path("others"), 5, 12, start=200)
    new, fresh = write_images(Path("new"), 5, 2, start=300), write_images(Path("fresh"), 0, 20, start=200)
    assert flagged(others) <= 6

    encoded_batches.clear()
    result = answer("teach", "--ood", *hidden, new)
    assert sum(encoded_batches) <= 4  # the new ones, and test images that no check had needed
    assert [(image["after"], image["now"]) for image in result["images"]] == [("ood", "ood")] * 14
    assert [check["name"] for check in result["checks"]] == [check["name"] for check in result["checks_before"]] != []
    assert (flagged(others), flagged(strangers)) == (12, 17)
    assert flagged(fresh) <= 3
    assert_exports_its_verdicts(others, fresh)
    assert "taught to the run" in cli("score", "--ood", f"{new},{others}").stderr


def test_lessons_add_up_survive_training_and_are_undone_to_the_byte(run, photos):
    untaught = {path: content for path, content in contents(run).items() if path.suffix in (".safetensors", ".onnx")}
    shown, alarms = write_marked(Path("shown"), 3), write_images(Path("alarms"), 7, 2)
    more = write_images(Path("more"), 7, 6, start=10)
    assert flagged(more) == 6
    assert "Lesson 1 taught 3 images" in cli("teach", "--ood", shown).stdout
    after_one = answer("predict", shown, more)
    assert apexctl.teach(id=[alarms]).lesson == 2
    assert (flagged(shown), flagged(alarms)) == (3, 0)
    assert flagged(more) <= 1
    assert "given already" in cli("teach", "--ood", shown).stderr

    shutil.copytree(run, "again")
    shutil.rmtree(alarms)  # the run has its own copies
    cli("train", "--force", "--seed", 1, "--run", "again")
    assert [len(each["examples"]) for each in answer("teach", "--list", "--run", "again")["lessons"]] == [3, 2]
    assert flagged(shown, "--run", "again") == 3
    assert flagged(more, "--run", "again") <= 1

    assert "only 1, 2" in refusal("teach", "--undo", 3)
    cli("teach", "--undo")
    assert answer("predict", shown, more) == after_one
    cli("teach", "--undo", "all")
    assert {path: path.read_bytes() for path in untaught} == untaught
    assert not list(run.glob("*taught*")) + list(run.glob("lesson*"))


def test_taught_images_never_join_the_calibration_and_a_stranger_leaves_the_training_set(run, photos):
    first, second = sorted(calibrating())[:2]
    rows = [("path", "verdict", "class"), (photos.joinpath(*first), "OOD", ""), (photos.joinpath(*second), "id", "bee")]
    with Path("corrections.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    before = calibrating()
    cli("teach", "corrections.csv")
    assert calibrating() == before - {first}
    taught = Run.trained(run)
    names = [Path(sample.name).parts[-2:] for sample in taught.read_splits().train]
    _, labels, trusted = taught.read_features()
    assert (trusted[names.index(first)], trusted[names.index(second)], labels[names.index(second)]) == (False, True, 1)

    fresh = write_images(Path("fresh"), 0, 30, start=300)
    cli("teach", "--id", fresh / "300.png")
    assert calibrating() == before - {first}
    assert "nobody has reviewed" in " ".join(cli("calibrate", fresh).stderr.split())
    cli("teach", "--undo", "all")
    assert calibrating() == {("fresh", f"{index}.png") for index in range(301, 330)}


def test_teaching_the_strangest_calibration_images_as_known_does_not_lower_the_threshold(run, photos):
    before = read_calibration(Run.trained(run)).scores
    strangest = read_calibration_images(Run.trained(run)).names[-12:]
    cli("teach", "--id", *(photos.joinpath(*Path(name).parts[-2:]) for name in strangest))
    after = read_calibration(Run.trained(run)).scores
    assert len(after) == len(before)
    assert after[-3] > before[-13]


def test_faulty_images_are_not_taught_as_known_nor_good_ones_as_unfamiliar(frozen):
    write_images(Path("set/good"), 0, 30)
    write_images(Path("set/bad"), STRANGE, 3)
    cli("train", "--dataset", "set", "--recipe", frozen)
    write_images(Path("more/good"), 0, 2, start=100)
    write_images(Path("more/bad"), STRANGE, 2, start=100)
    taught = answer("teach", "--id", "more")["images"]
    assert [Path(image["path"]).parent.name for image in taught] == ["good", "good"]
    Path("table.csv").write_text("path,verdict,class\nmore/bad/100.png,id,bad\n")
    assert [image["verdict"] for image in answer("teach", "table.csv")["images"]] == ["ood"]
    assert [Path(image["path"]).parts[-2:] for image in answer("teach", "--ood", "more")["images"]] == [
        ("bad", "101.png")
    ]
    write_images(Path("listed"), 0, 2, start=200)
    Path("listed/labels.csv").write_text("file,is_defective\n200.png,0\n201.png,1\n")
    assert [Path(image["path"]).name for image in answer("teach", "--id", "listed")["images"]] == ["200.png"]


def test_a_class_that_was_left_out_is_not_taught_as_known(trained):
    trained("frozen", "--leave-out", "cat")
    write_classes(Path("more"), 1, start=100)
    assert {Path(image["path"]).parent.name for image in answer("teach", "--id", "more")["images"]} == {"ant", "bee"}


@pytest.mark.parametrize("change", [("--leave-out", "ant"), ("--dataset", "other")])
def test_lessons_wait_when_training_changes_what_is_known(run, frozen, change):
    ants = write_images(Path("ants"), 0, 2, start=400)
    write_images(Path("other"), 6, 30)
    cli("teach", "--id", ants)
    cli("teach", "--ood", write_marked(Path("shown"), 1))
    assert "not in use" in " ".join(cli("train", "--force", "--recipe", frozen, *change).stderr.split())
    assert "not in use" in " ".join(cli("predict", ants).stderr.split())
    assert flagged(ants) == 2
    cli("teach", "--undo", 1)
    cli("teach")
    assert "not in use" not in " ".join(cli("predict", ants).stderr.split())
    assert flagged(ants, "shown") == 3


def test_examples_that_cannot_be_used_change_nothing(run):
    shown = write_marked(Path("shown"), 2)
    cli("teach", "--ood", shown / "0.png")
    marked(1).save("same.bmp")
    Path("broken.png").write_bytes(b"\x89PNG")
    picture(0).save("stack.tiff", save_all=True, append_images=[picture(1)])
    before = contents(run)

    def table(text):
        Path("table.csv").write_text(text)
        return refusal("teach", "table.csv")

    assert "of lesson 1" in refusal("teach", "--id", shown / "0.png")
    assert "are the same image" in refusal("teach", "--id", shown / "1.png", "--ood", shown)
    assert "same picture" in refusal("teach", "--id", "same.bmp", "--ood", shown / "1.png")
    assert "broken.png" in refusal("teach", "--ood", shown / "1.png", "broken.png")
    assert "several frames" in refusal("teach", "--ood", "stack.tiff")
    assert "no such frame" in refusal("teach", "--ood", "stack.tiff#2")
    assert 'line 2, "same.bmp": "maybe" is not a verdict' in table("path,verdict\nsame.bmp,maybe\n")
    assert 'Did you mean "bee"' in table("path,verdict,class\nsame.bmp,id,bees\n")
    assert "gone.png" in table("path,verdict\nsame.bmp,id\ngone.png,ood\n")
    assert "changed since it was reviewed" in table("path,verdict,digest\nsame.bmp,id,sha256:00\n")
    assert "verdicts of its own" in refusal("teach", "--ood", "same.bmp", "table.csv")
    assert contents(run) == before


@pytest.mark.parametrize("moment", ["building", "moving"])
def test_an_interrupted_lesson_leaves_one_whole_detector(run, monkeypatch, moment):
    shown = write_marked(Path("shown"), 3)
    before = answer("predict", shown)

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        if moment == "building":
            patch.setattr(revision, "run_checks", stop)
        else:
            patch.setattr(writing, "remove", lambda path: stop() if path.name == CALIBRATION else remove(path))
        cli("teach", "--ood", shown, status=1)
    if moment == "building":
        assert answer("predict", shown) == before
    else:
        assert flagged(shown) == 3
    assert len(answer("teach", "--list")["lessons"]) == (moment == "moving")


@pytest.mark.parametrize("kind", ["trained backbone", "int8", "one-class"])
def test_other_kinds_of_run_and_released_ones_can_be_taught(trained, kind):
    trained("scratch") if kind == "trained backbone" else shutil.copytree(RELEASED / kind, "apex-run")
    picture(STRANGE).save("known.png")
    picture(0, 60).save("unfamiliar.png")
    images = answer("teach", "--id", "known.png", "--ood", "unfamiliar.png")["images"]
    assert [(image["verdict"], image["now"]) for image in images] == [("ood", "ood"), ("id", "id")]
    assert (flagged("known.png"), flagged("unfamiliar.png")) == (0, 1)
