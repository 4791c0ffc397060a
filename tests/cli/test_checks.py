"""Each check passes on a sound folder, and fails on one that is wrong in its way."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.images import STRANGE, picture, write_images
from support.running import answer, cli, refusal

from apexctl.engine.checks.made_up import pictures_to_flag


@pytest.fixture
def train(frozen):
    """Gives the result for ./set, with its checks by name."""

    def train(*flags):
        result = answer("train", "--dataset", "set", "--recipe", frozen, "--set=near_copies=false", *flags)
        return result | {"checks": {check["name"]: check for check in result["checks"]}}

    return train


def failed(result):
    return [name for name, check in result["checks"].items() if check["status"] == "failed"]


def test_a_clean_folder_passes_in_near_silence(run):
    result = cli("train", "--check")
    assert "Checks passed: false alarms (" in result.stdout
    assert "FAILED" not in result.stdout
    assert "Set aside" not in result.stdout
    statuses = {check["name"]: check["status"] for check in answer("train")["checks"]}
    assert [statuses[name] for name in ("false alarms", "threshold", "made-up pictures")] == ["passed"] * 3
    assert statuses["recall"] == "not possible"


def test_test_images_unlike_the_training_ones_fail_until_the_run_is_calibrated_on_their_like(train):
    write_images(Path("set/train/part"), 0, 30)
    write_images(Path("set/test/part"), 1, 12)
    result = train()
    check = result["checks"]["false alarms"]
    assert (failed(result), check["figure"], len(check["images"])) == (["false alarms"], 1, 12)
    assert "--group-by" in cli("train", "--check", status=1).stdout
    assert " ".join(cli("predict", "set/train").stderr.split()).count("12 of 12 known test images") == 1
    page = Path(answer("report")["output"]).read_text()
    assert page.index("Failed check: false alarms") < page.index('class="facts"')

    after = answer("calibrate", write_images(Path("fresh"), 1, 40, start=100))["checks"]
    assert (after[0]["name"], after[0]["status"]) == ("false alarms", "passed")


def test_a_few_strangers_are_set_aside_or_else_named_for_setting_the_threshold(train, strangers):
    write_images(Path("set"), 0, 28)
    for index in range(2):
        picture(STRANGE, 500 + index).save(f"set/odd{index}.png")
    Image.new("RGB", (32, 32)).save("set/black.png")
    result = train("--set=test_fraction=0")
    assert sorted(Path(name).stem for name in result["foreign"]) == ["black", "odd0", "odd1"]
    assert (result["calibration_images"], failed(result)) == (28, [])
    assert {row["verdict"] for row in answer("predict", strangers, "set/black.png")["predictions"]} == {"ood"}
    assert "odd0.png" in cli("train").stdout
    assert "no known image" in " ".join(refusal("calibrate", "set").split())
    page = Path(answer("report")["output"]).read_text()
    assert "odd1.png" in page[page.index("were set aside") : page.index('id="training"')]

    Path("set/odd0.png").unlink()
    Path("set/odd1.png").unlink()
    result = train("--set=test_fraction=0", "--set=set_aside=false", "--force")
    assert sorted(Path(name).stem for name in result["checks"]["threshold"]["images"]) == ["black"]
    assert "threshold" in failed(result)


def test_calibrate_sets_aside_blank_frames_and_skips_the_groups_that_trained(train):
    for folder, numbers in (("set", range(28)), ("fresh", range(27, 51))):
        Path(folder).mkdir()
        for number in numbers:
            picture(0, number + 100 * len(folder)).save(f"{folder}/part{number}_{folder}.png")
    Image.new("RGB", (32, 32)).save("fresh/black.png")
    train("--set=test_fraction=0", "--group-by", r"part(\d+)")
    result = cli("calibrate", "fresh", "--json")
    assert json.loads(result.stdout)["images"] == 23
    assert all(name in result.stderr for name in ("black.png", "part27_fresh.png"))


def test_calibrate_reads_the_column_that_grouped_the_run(train):
    for folder, numbers in (("set", range(28)), ("fresh", range(100, 124))):
        write_images(Path(folder), 0, len(numbers), numbers.start)
        rows = (f"{number}.png,P{27 if number == 100 else number}\n" for number in numbers)
        Path(folder, "table.csv").write_text("".join(["file,patient\n", *rows]))
    train("--set=test_fraction=0", "--group-by=patient")
    assert "100.png" in cli("calibrate", "fresh").stderr
    Path("fresh/table.csv").unlink()
    assert 'no "patient"' in " ".join(cli("calibrate", "fresh").stderr.split())


def test_a_detector_that_knows_blank_and_noisy_pictures_fails(train):
    Path("set").mkdir()
    rng = np.random.default_rng(0)
    for name, image in pictures_to_flag().items():
        for index in range(8):
            pixels = np.asarray(image.resize((32, 32), Image.Resampling.BICUBIC)) + rng.normal(0, 3, (32, 32, 3))
            Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(f"set/{name}{index}.png")
    assert "made-up pictures" in failed(train("--set=set_aside=false", "--group-by=none"))


def test_damaged_checks_are_refused_and_then_made_anew(run, strangers):
    path = run / "checks.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"identity": "another"}))
    assert "apexctl train" in " ".join(refusal("predict", strangers).split())
    cli("train")
    cli("predict", strangers)


@pytest.mark.parametrize(("pattern", "status"), [(STRANGE, "passed"), (0, "failed")])
def test_recall_is_judged_on_the_faulty_images(train, pattern, status):
    write_images(Path("set/good"), 0, 28)
    write_images(Path("set/bad"), pattern, 12, start=500)
    check = train("--set=test_fraction=0")["checks"]["recall"]
    assert (check["status"], check["figure"] > 0.5) == (status, status == "passed")
