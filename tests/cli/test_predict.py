import csv
import io
import json
import shlex
import shutil
from pathlib import Path

import pytest
from scipy.stats import false_discovery_control
from support.images import STRANGE, picture, write_classes
from support.running import answer, cli, refusal

from apexctl import Detector


def test_fresh_known_images_pass_and_strangers_are_flagged(run, strangers, tmp_path):
    rows = answer("predict", write_classes(tmp_path / "fresh", 20, start=100))["predictions"]
    assert all(row["class"] == Path(row["path"]).parent.name for row in rows)
    assert sum(row["verdict"] == "ood" for row in rows) <= 9
    assert all((row["verdict"] == "ood") == (row["p_value"] <= 0.05) for row in rows)
    assert "Flagged 17 of 17 images" in cli("predict", strangers).stderr


def test_check_sets_the_exit_status(run, photos, strangers):
    cli("predict", strangers, "--check", status=1)
    cli("predict", photos / "ant/0.png", "--check")


def test_bad_files_get_rows_and_every_score_stays_with_its_path(run, strangers):
    folder = shutil.copytree(strangers, Path("incoming"))
    clean = {row["path"]: row["score"] for row in answer("predict", folder)["predictions"]}
    (folder / "10-cut.png").write_bytes((folder / "0.png").read_bytes()[:200])
    (folder / "3-empty.jpg").touch()

    result = cli("predict", folder, "--format", "jsonl")
    rows = [json.loads(line) for line in result.stdout.splitlines()]
    assert [Path(row["path"]).name for row in rows if row["verdict"] == "error"] == ["10-cut.png", "3-empty.jpg"]
    assert {row["path"]: row["score"] for row in rows if row["verdict"] != "error"} == clean
    assert "Could not read 2 files" in result.stderr


def test_the_output_format_follows_the_file_name(run, strangers):
    for name in ("v.csv", "v.jsonl"):
        assert not cli("predict", strangers, "--output", name).stdout
    table = list(csv.DictReader(io.StringIO(Path("v.csv").read_text(encoding="utf-8-sig"))))
    lines = [json.loads(line) for line in Path("v.jsonl").read_text().splitlines()]
    assert list(table[0])[:5] == ["path", "verdict", "class", "p_value", "score"]
    assert [(row["path"], float(row["score"])) for row in table] == [(row["path"], row["score"]) for row in lines]


def test_names_stay_text_in_the_terminal_and_in_a_spreadsheet(tmp_path, frozen):
    write_classes(tmp_path / "set", 15, ["=1+1", "[bold]x"])
    cli("train", "--dataset", "set", "--recipe", frozen)
    picture(STRANGE).save("@sum\x1b[31m.png")
    sources = ["set/=1+1/0.png", "set/[bold]x/0.png", "@sum\x1b[31m.png"]

    shown = cli("predict", *sources).stdout
    assert shown.count("[bold]x") >= 2
    assert "@sum\\x1b[31m.png" in shown
    rows = list(csv.DictReader(io.StringIO(cli("predict", *sources, "--format", "csv").stdout)))
    assert (rows[0]["class"], rows[2]["path"][:5]) == ("'=1+1", "'@sum")


def test_a_rate_out_of_reach_says_how_many_images_it_needs_and_calibrate_brings_it(run, strangers, tmp_path):
    predict = ["predict", strangers, "--false-alarm-rate", 0.01]
    assert "needs 99 calibration images" in refusal(*predict)
    assert answer("calibrate", write_classes(tmp_path / "fresh", 33, start=100))["images"] == 99
    assert min(row["p_value"] for row in answer(*predict)["predictions"]) == 0.01
    assert "between 0 and 1" in refusal("predict", strangers, "--false-alarm-rate", 5)


def test_calibration_never_uses_training_images(run, tmp_path):
    trained_on = [row[0] for row in json.loads((run / "splits.json").read_text())["train"]]
    fresh = write_classes(tmp_path / "fresh", 7, start=100)
    copy = shutil.copy(trained_on[0], fresh / "ant/copy.png")
    assert answer("calibrate", fresh)["images"] == 21
    assert "no known image that the run did not train on" in refusal("calibrate", copy)


def test_a_good_calibration_is_not_replaced_by_a_useless_one(trained, photos, tmp_path):
    stored = trained("frozen", "--leave-out", "cat") / "calibration.safetensors"
    before = stored.read_bytes()
    assert "at least 19" in refusal("calibrate", write_classes(tmp_path / "few", 2, start=100))
    assert "no known image" in refusal("calibrate", photos / "cat")
    assert stored.read_bytes() == before


def test_the_suggestion_repeats_what_was_asked(run, photos, strangers):
    last = cli("predict", strangers, photos / "ant", "--false-alarm-rate", 0.2, "--check", "--run-dir", run, status=1)
    expected = [
        "predict",
        strangers,
        photos / "ant",
        "--false-alarm-rate",
        0.2,
        "--run",
        run,
        "--report",
        "flagged.html",
    ]
    assert last.stderr.splitlines()[-1] == f"Next: apexctl {shlex.join(map(str, expected))}"


def test_a_false_discovery_rate_decides_the_batch_together(run, strangers, tmp_path):
    sources = [strangers, write_classes(tmp_path / "fresh", 10, start=100)]
    result = answer("predict", *sources, "--false-discovery-rate", 0.1)
    expected = false_discovery_control([row["p_value"] for row in result["predictions"]]) <= 0.1
    assert [row["verdict"] == "ood" for row in result["predictions"]] == expected.tolist()
    assert expected[:17].all()
    assert (result["false_alarm_rate"], result["false_discovery_rate"]) == (None, 0.1)
    direct = Detector.load()([row["path"] for row in result["predictions"]], false_discovery_rate=0.1)
    assert [verdict.verdict == "ood" for verdict in direct] == expected.tolist()

    assert "not both" in refusal("predict", strangers, "--false-discovery-rate", 0.1, "--false-alarm-rate", 0.05)
    lone = cli("predict", strangers / "0.png", "fresh", "--false-discovery-rate", 0.05)
    assert "cannot flag fewer than" in lone.stderr


def test_the_summary_and_the_json_say_whether_the_batch_has_drifted(run, strangers, tmp_path):
    fresh = write_classes(tmp_path / "fresh", 10, start=100)
    assert [answer("predict", batch)["drift"]["drifted"] for batch in (fresh, strangers)] == [False, True]
    assert answer("predict", strangers / "0.png")["drift"] is None
    said = " ".join(cli("predict", strangers, "--report", "flagged.html").stderr.split())
    assert "has drifted: as a whole it is less familiar than the calibration images (p < 0.001)" in said
    assert "has drifted" in Path("flagged.html").read_text()


@pytest.mark.parametrize("name", ["scan.dcm", "photo.cr2", "drawing.svg"])
def test_a_picture_that_cannot_be_judged_gets_a_row_and_fails_the_check(run, photos, name):
    Path("incoming").mkdir()
    shutil.copy(photos / "ant/0.png", "incoming")
    cli("predict", "incoming", "--check")
    Path("incoming", name).write_bytes(b"not what its name says")
    rows = json.loads(cli("predict", "incoming", "--check", "--json", status=1).stdout)["predictions"]
    assert {Path(row["path"]).name: row["verdict"] for row in rows} == {"0.png": "id", name: "error"}
