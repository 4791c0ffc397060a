import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path
from random import Random

import pyarrow
import pyarrow.parquet
import pytest
import support
from support.images import STRANGE, part, picture, write_classes, write_images
from support.running import answer, cli, contents, refusal, two_processes
from support.videos import tiff, write_video

from apexctl.data import streamed
from apexctl.engine.batches import folder as batch_folder
from apexctl.runtime.detector import Detector

# Each part is written after three rows, and the process kills itself after so many steps of writing.
KILLED = """
import os, signal, sys
from apexctl.cli.app import main
from apexctl.engine.batches import folder

folder.MOST_ROWS, left = 3, int(sys.argv.pop(1))

def watch(event, arguments):
    global left
    if event in ("open", "os.rename", "os.remove") and "out" in str(arguments[0]).split(os.sep):
        if (left := left - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
main()
"""


def ordered(rows):
    plain = [{key: value for key, value in row.items() if key not in ("stamp", "spare_boxes")} for row in rows]
    return sorted(plain, key=lambda row: (row["path"], row["frame"] is None, row["frame"]))


def stored(folder="out"):
    return ordered(pyarrow.parquet.read_table(folder).to_pylist())


def unbroken(*arguments):
    return ordered(answer("predict", *arguments)["predictions"])


def parts(folder="out"):
    return {path: content for path, content in contents(Path(folder)).items() if path.suffix == ".parquet"}


@pytest.fixture
def mixed(run):
    """Pictures, a stack, a video, and a damaged one of each."""
    folder = write_classes(Path("in"), 5, start=100)
    write_images(folder / "odd", STRANGE, 4)
    (folder / "empty.png").touch()
    (folder / "pages.tif").write_bytes(pages := tiff(*(picture(0, index) for index in range(5))))
    (folder / "cut.tif").write_bytes(pages[:-500])
    write_video("in/clip.mkv", [picture(STRANGE if 8 < index < 14 else 0, index, 64) for index in range(20)])
    whole = (folder / "clip.mkv").read_bytes()
    (folder / "cut.mkv").write_bytes(whole[: len(whole) * 3 // 4])
    return folder


@pytest.fixture
def judged(monkeypatch):
    """The name of each item that goes through the detector."""
    names, judge = [], Detector.judge

    def watched(self, items, *arguments, **options):
        return judge(self, (names.append(item.name) or item for item in items), *arguments, **options)

    monkeypatch.setattr(Detector, "judge", watched)
    return names


@pytest.mark.parametrize("rate", [[], ["--false-discovery-rate", 0.15]])
def test_the_parts_and_their_summary_are_those_of_a_plain_predict(mixed, monkeypatch, rate):
    monkeypatch.setattr(batch_folder, "MOST_ROWS", 7)
    plain, summary = answer("predict", mixed, *rate), answer("predict", mixed, "--output", "out/", *rate)
    assert stored() == ordered(plain.pop("predictions"))
    assert summary == plain
    assert summary["drift"]
    assert json.loads(Path("out/_summary.json").read_text())["events"] == plain["events"] != []
    cli("predict", mixed, "--output", "out", "--check", *rate, status=1)


def test_a_second_launch_keeps_the_parts_and_judges_only_what_is_new_or_unreadable(mixed, judged):
    cli("predict", mixed, "--output", "out/")
    before = parts()
    judged.clear()
    cli("predict", mixed.resolve(), "--output", "out/")
    assert (parts(), sorted(judged)) == (before, ["in/cut.mkv", "in/cut.tif", "in/empty.png"])
    picture(1).save(mixed / "new.png")
    cli("predict", mixed, mixed / "new.png", "--output", "out/")
    assert parts().items() > before.items()
    assert stored() == unbroken(mixed)


def test_files_that_have_changed_and_parts_that_are_damaged_or_gone_are_made_good(mixed, monkeypatch):
    monkeypatch.setattr(batch_folder, "MOST_ROWS", 7)
    cli("predict", mixed, "--output", "out/")
    picture(STRANGE, 50, 40).save(mixed / "ant/100.png")
    picture(0).save(mixed / "empty.png")
    (mixed / "pages.tif").write_bytes(tiff(picture(1), picture(2)))
    shutil.copy(mixed / "clip.mkv", mixed / "cut.mkv")
    in_the_clip = sorted(parts())[3]
    in_the_clip.unlink()
    sorted(parts())[1].write_bytes(b"PAR1")
    assert "was damaged" in cli("predict", mixed, "--output", "out/").stderr
    assert stored() == unbroken(mixed)


def test_two_sources_that_are_spelt_alike_keep_their_own_rows(run, tmp_path, monkeypatch):
    for day, pattern in (("monday", STRANGE), ("tuesday", 0)):
        monkeypatch.chdir(write_images(tmp_path / day / "photos", pattern, 3, start=100).parent)
        cli("predict", "photos", "--output", f"{tmp_path}/out/", "--run", run)
    assert Counter(str(Path(row["path"]).parent) for row in stored(tmp_path / "out")) == {
        "photos": 3,
        str(tmp_path / "tuesday/photos"): 3,
    }


def test_a_folder_of_another_detector_rate_or_program_is_refused_untouched(mixed, tmp_path):
    cli("predict", mixed, "--output", "out/")
    before = contents(Path("out"))
    for flags in (["--false-alarm-rate", 0.1], ["--false-discovery-rate", 0.05], ["--every", 1]):
        assert "started with --false-alarm-rate 0.05" in refusal("predict", mixed, "--output", "out/", *flags)
    cli("calibrate", write_classes(tmp_path / "fresh", 10, start=200))
    assert "another detector" in refusal("predict", mixed, "--output", "out/")
    assert contents(Path("out")) == before
    Path("out/_batch.json").unlink()
    assert "no record" in refusal("predict", mixed, "--output", "out/")
    assert "--format" in refusal("predict", mixed, "--output", "new/", "--format", "csv")
    assert "slash" in refusal("predict", mixed, "--output", "new.parquet")


def test_a_launch_that_is_overtaken_stops_and_leaves_no_double_row(mixed, monkeypatch):
    write = batch_folder.LocalFolder.write

    def overtaken(self, key, content):
        if key.endswith(".parquet"):
            monkeypatch.setattr(batch_folder.LocalFolder, "write", write)
            cli("predict", mixed, "--output", "out/")
        write(self, key, content)

    monkeypatch.setattr(batch_folder, "MOST_ROWS", 7)
    monkeypatch.setattr(batch_folder.LocalFolder, "write", overtaken)
    cli("predict", mixed, "--output", "out/", status=1)
    assert len(stored()) == len(unbroken(mixed)) + 7
    cli("predict", mixed, "--output", "out/")
    assert stored() == unbroken(mixed)


def test_a_large_folder_is_listed_as_it_goes_by_the_same_rules(mixed, monkeypatch):
    write_images(Path("far/inner"), 0, 2)
    write_images(mixed / ".hidden", 0, 1)
    for name, target in {"loop": ".", "again": "ant", "far": "../far", "dead.png": "nowhere"}.items():
        (mixed / name).symlink_to(target)
    (mixed / "notes.txt").touch()
    picture(0).save(mixed / os.fsdecode(b"caf\xe9.png"))
    expected = [row | {"path": row["path"].encode(errors="backslashreplace").decode()} for row in unbroken(mixed)]
    for limit in (10, 10**6):
        monkeypatch.setattr(streamed, "LARGE_FOLDER", limit)
        for _ in range(2):
            assert (
                "Skipped 1 item (not an image): in/notes.txt"
                in cli("predict", mixed, "--output", f"in/out{limit}/").stderr
            )
        assert stored(f"in/out{limit}") == ordered(expected)


def test_boxes_reach_every_format_and_follow_the_verdict_as_a_batch_grows():
    shutil.copytree(Path(support.__file__).parent / "format-2/defects", "apex-run")
    Path("in").mkdir()
    command, seen = ["in", "--false-discovery-rate", 0.2], []
    for numbers, mark in (([0], (8, 8, 24, 24)), (range(1, 16), None), (range(16, 28), (40, 8, 60, 24))):
        for number in numbers:
            part(500 + number, mark=mark).save(f"in/{number:02d}.png")
        cli("predict", *command, "--output", "out/")
        assert stored() == unbroken(*command)
        seen.append((stored()[0]["verdict"], bool(stored()[0]["boxes"])))
    assert seen == [("ood", True), ("id", False), ("ood", True)]
    table = csv.DictReader(io.StringIO(cli("predict", *command, "--format", "csv").stdout))
    assert [json.loads(row["boxes"]) for row in table] == [row["boxes"] for row in stored()]


def test_without_pyarrow_the_extra_is_named(run, strangers, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert '"parquet" extra' in refusal("predict", strangers, "--output", "out/")
    assert not Path("out").exists()


def test_a_batch_that_is_killed_at_random_moments_and_finished_by_two_processes_has_the_same_rows(mixed):
    command, rng = ["predict", str(mixed), "--output", "out/", "--false-discovery-rate", "0.15"], Random(0)
    counts = []
    for launch in range(4):
        steps = len(parts()) + rng.randrange(8, 24)
        done = subprocess.run([sys.executable, "-c", KILLED, str(steps), *command], capture_output=True, timeout=400)
        assert done.returncode == -signal.SIGKILL, (launch, done.stderr)
        counts.append(len(stored()))
    expected = unbroken(mixed, *command[-2:])
    assert 0 < counts[0] < counts[-1] < len(expected)
    two_processes("-m", "apexctl", *command)
    assert stored() == expected
    assert any(path.name.split("-")[3] == "0001" for path in parts())
    assert not list(Path("out").glob(".*"))
