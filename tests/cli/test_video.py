import csv
import io
import json
import shutil
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest
import support
from PIL import Image
from support.images import STRANGE, encoded, part, picture, scene, write_images
from support.running import answer, cli, refusal, said
from support.videos import tiff, write_video

from apexctl import Detector
from apexctl.data.frames import live
from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.engine.located import located_splits
from apexctl.errors import InputError
from apexctl.run.record import Run

RATE = 10


def clip(name, count, strange=(), start=0, pattern=0, **options):
    pictures = [picture(STRANGE if index in strange else pattern, start + index, 64) for index in range(count)]
    return write_video(name, pictures, RATE, **options)


def test_a_planted_event_is_found_within_one_sampling_step(run):
    found = answer("predict", clip("new.mp4", 100, range(43, 67), 1000), "--every", 0.5)
    assert [(row["frame"], row["time"]) for row in found["predictions"]] == [(5 * i, i / 2) for i in range(20)]
    event = max(found["events"], key=lambda each: each["score"])
    assert (event["start"], event["end"]) == (pytest.approx(4.3, abs=0.5), pytest.approx(6.6, abs=0.5))
    worst = max(found["predictions"], key=lambda row: row["score"])
    assert (event["worst_frame"], event["score"], found["drift"]) == (worst["frame"], worst["score"], None)


def test_the_summary_of_a_video_makes_no_claim_that_needs_independent_images(run):
    clip("new.mp4", 40, range(10, 30), 1000)
    result = cli("predict", "new.mp4", "--check", "--report", "page.html", status=1)
    assert "event" in said(result)
    assert "new.mp4" in Path("page.html").read_text()
    assert Path("page.html").read_text().count("<article") < 10
    together = said(cli("predict", "new.mp4", "--false-discovery-rate", 0.2))
    for text in (said(result), together, Path("page.html").read_text()):
        assert not any(claim in text for claim in ("drift", "would flag about", "On average"))


def test_a_cut_off_video_in_a_folder_gives_its_frames_and_an_error_row(run):
    Path("in").mkdir()
    whole = Path(clip("whole.mkv", 60)).read_bytes()
    Path("in/cut.mkv").write_bytes(whole[: len(whole) * 2 // 3])
    *frames, last = csv.DictReader(io.StringIO(cli("predict", "in", "--format", "csv", "--check", status=1).stdout))
    assert len(frames) > 10
    assert all(row["score"] and row["time"] for row in frames)
    assert (last["verdict"], last["frame"], "cut short" in last["error"]) == ("error", "", True)


def test_without_pyav_a_video_does_not_pass(run, frozen, monkeypatch):
    clip("a.mp4", 2)
    monkeypatch.setitem(sys.modules, "av", None)
    assert '"video" extra' in cli("predict", ".", "--check", status=1).stdout
    assert '"video" extra' in cli("train", "--dataset", "a.mp4", "--recipe", frozen, status=2).stderr


def test_calibrate_takes_a_video(run):
    assert answer("calibrate", clip("fresh.mp4", 120, start=500), "--every", 0.2)["images"] in range(19, 61)


def test_no_stretch_of_a_learnt_video_is_both_trained_on_and_held_out(frozen, listener):
    cli("train", "--dataset", clip("known.mp4", 200), "--recipe", frozen, "--every", 0.2)
    splits = located_splits(Run.trained(Path("apex-run")), listener)
    trained, tested = (
        {int(each.name.partition("#")[2]) // 20 for each in part} for part in (splits.train, splits.test)
    )
    assert (len(trained | tested), trained & tested, bool(tested)) == (10, set(), True)
    again = said(cli("calibrate", "known.mp4", "--every", 0.2, status=2))
    assert f"Skipped {10 * len(trained)} items (of a training image's group)" in again


def test_videos_in_class_folders_are_learnt_but_a_stray_one_among_photos_is_not(listener):
    for pattern, name in enumerate(("ant", "bee")):
        Path("set", name).mkdir(parents=True)
        clip(f"set/{name}/a.mp4", 20, pattern=pattern)
    entries = find_source("set").read(listener)
    assert [(each.label, each.name) for each in entries[19:21]] == [
        ("ant", "set/ant/a.mp4#19"),
        ("bee", "set/bee/a.mp4#0"),
    ]
    assert len({each.group for each in entries}) == 20

    write_images(Path("set/ant"), 0, 5)
    Path("set/ant/pages.tif").write_bytes(tiff(picture(0), picture(1)))
    assert len(find_source("set").read(listener)) == 6
    assert listener.warned("a.mp4", "--every")
    assert listener.warned("pages.tif", "--every")
    assert len(find_source("set", ReadOptions(every=1)).read(listener)) == 5 + 2 + 2 * 2


def test_the_frames_of_a_faulty_video_are_faulty(listener):
    for name in ("nut/good", "nut/bad", "bolt/good"):
        Path("set", name).mkdir(parents=True)
        clip(f"set/{name}/a.mp4", 4, pattern=len(name))
    faulty = [each.name for each in find_source("set").read(listener) if each.fault]
    assert faulty == [f"set/nut/bad/a.mp4#{frame}" for frame in range(4)]


def test_frames_that_would_fill_the_disk_are_refused_long_before_it_is_full(listener, monkeypatch):
    size = sum(entry.path.stat().st_size for entry in find_source(clip("a.mp4", 200)).read(listener))
    saved, save, usage = [], Image.Image.save, shutil.disk_usage(".")
    monkeypatch.setattr(Image.Image, "save", lambda *given, **options: saved.append(save(*given, **options)))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=size // 2))
    with pytest.raises(InputError, match="--every"):
        find_source(shutil.copy("a.mp4", "b.mp4")).read(listener)
    assert len(saved) < 70
    assert find_source("b.mp4", ReadOptions(every=1)).read(listener)


@pytest.mark.parametrize("kind", ["TIFF", "WEBP", "GIF", "PNG"])
def test_a_stack_whose_later_frame_is_strange_does_not_pass(run, kind):
    first, *others = [picture(0, 1), picture(STRANGE), picture(0, 2)]
    name = Path(f"stack.{kind}")
    name.write_bytes(encoded(first, kind, save_all=True, append_images=others, lossless=True))
    rows = json.loads(cli("predict", name, "--check", "--json", status=1).stdout)["predictions"]
    assert ([row["frame"] for row in rows], rows[1]["verdict"]) == ([0, 1, 2], "ood")

    detector = Detector.load()
    assert [verdict.score for verdict in detector.stream([name])] == [row["score"] for row in rows]
    verdicts = detector([first, name, name.read_bytes(), name, first])
    assert [(each.verdict, each.frame) for each in verdicts] == [("id", None), *[("ood", 1)] * 3, ("id", None)]
    with Image.open(name) as opened, pytest.warns(UserWarning, match="only its first"):
        assert detector(opened)[0].score == rows[0]["score"]


def test_detector_does_not_pass_a_stack_that_is_cut_short(run):
    content = tiff(picture(0, 1), picture(0, 2), picture(0, 3))
    assert [each.verdict for each in Detector.load()([content, content[:-500]])] == ["id", "error"]


def test_each_frame_gets_a_map_of_its_own():
    shutil.copytree(Path(support.__file__).parent / "format-2/defects", "apex-run")
    Path("a.tif").write_bytes(tiff(part(500), part(501, mark=(8, 8, 24, 24))))
    cli("predict", "a.tif", "--maps", "maps", "--false-discovery-rate", 0.5)
    assert len({path.read_bytes() for path in Path("maps").iterdir()}) == 2


@pytest.fixture
def camera(request):
    """The address of a stream of 60 frames on loopback, which sends them as fast as it can, and may then hang."""
    content = write_video(io.BytesIO(), [scene(index, (64, 64)) for index in range(60)], kind="mpegts").getvalue()
    with socket.create_server(("127.0.0.1", 0)) as server:

        def send():
            with suppress(OSError), server.accept()[0] as connection:
                connection.sendall(content)
                if getattr(request, "param", None) == "hanging":
                    connection.recv(1)

        threading.Thread(target=send, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_a_live_stream_drops_what_a_slow_reader_misses(camera):
    stream, seen = live.LiveStream(camera), []
    for frame in stream:
        seen.append(frame.index)
        for thread in threading.enumerate():
            if thread.name == "live stream":
                thread.join()
    assert (len(seen) <= 2, seen[-1], stream.dropped) == (True, 59, 60 - len(seen))


def test_every_frame_of_a_live_stream_is_judged_or_counted_as_dropped(camera, run):
    assert "live" in refusal("predict", camera, "--output", "parts/")
    result = cli("predict", camera)
    judged = len(list(csv.DictReader(io.StringIO(result.stdout))))
    assert f"Dropped {60 - judged} frame" in said(result)


@pytest.mark.parametrize("camera", ["hanging"], indirect=True)
def test_a_live_stream_that_falls_silent_ends_in_an_error_row_and_a_failure(camera, run, monkeypatch):
    monkeypatch.setattr(live, "_PATIENCE", 1.0)
    *frames, last = csv.DictReader(io.StringIO(cli("predict", camera, status=1).stdout))
    assert (bool(frames), last["verdict"], last["frame"]) == (True, "error", "")
