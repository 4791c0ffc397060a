"""A detector inside someone else's program: streams, threads, forks, and files that change under it."""

import io
import itertools
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.images import STRANGE, encoded, picture, scene
from support.running import python

from apexctl import Detector, InputError, Item
from apexctl.data.images.decode import Decoder
from apexctl.errors import ImageError

IMAGES = [picture(pattern, 50 + index) for pattern in (0, 1, STRANGE) for index in range(4)]
STORED = Path(__file__).parents[1] / "support/format-2"


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def test_a_stream_gives_the_verdicts_of_a_call_and_keeps_each_items_place(run):
    def broken():
        raise ImageError("the camera gave nothing")

    detector = Detector.load()
    assert list(detector.stream(iter(IMAGES))) == detector(IMAGES)
    first, second = detector.stream([Item("camera", broken, 3, 0.12), Item("camera", lambda: IMAGES[0], 4, 0.16)])
    assert (first.verdict, first.error, first.frame) == ("error", "the camera gave nothing", 3)
    assert (second.path, second.frame, second.time, second.score) == ("camera", 4, 0.16, detector(IMAGES[0])[0].score)


def test_a_stream_without_end_is_read_only_a_little_ahead(run):
    drawn = itertools.count()
    verdicts = Detector.load().stream(IMAGES[0] for _ in drawn)
    assert len(list(itertools.islice(verdicts, 20))) == 20
    verdicts.close()
    assert next(drawn) <= 20 + 2 * 2


def test_a_verdict_does_not_wait_for_the_next_item(run):
    answered = threading.Semaphore(0)

    def camera():
        for image in IMAGES[:3]:
            yield image
            assert answered.acquire(timeout=60)
        raise OSError("unplugged")

    verdicts = Detector.load().stream(camera())
    for _ in range(3):
        assert next(verdicts).verdict == "id"
        answered.release()
    with pytest.raises(OSError, match="unplugged"):
        next(verdicts)


def test_a_stream_refuses_a_bad_rate_before_its_first_item(run):
    with pytest.raises(InputError, match="calibration images"):
        Detector.load().stream([], false_alarm_rate=1e-6)


@pytest.mark.parametrize("earlier", [False, True])
def test_threads_that_share_a_detector_get_what_one_gets(trained, earlier):
    detector = Detector.load(STORED / "network" if earlier else trained())
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(detector, [IMAGES] * 8)) == [detector(IMAGES)] * 8


def test_a_detector_can_be_sent_to_another_process(run):
    detector = Detector.load()
    assert pickle.loads(pickle.dumps(detector))(IMAGES) == detector(IMAGES)


@pytest.mark.skipif(not hasattr(__import__("os"), "fork"), reason="no fork")
@pytest.mark.parametrize("earlier", [False, True])
def test_the_child_of_a_fork_gets_a_verdict(trained, photos, earlier):
    program = """
import multiprocessing, sys
from apexctl import Detector
detector, images = Detector.load(sys.argv[1]), [sys.argv[2]] * 40
expected = [verdict.verdict for verdict in detector(images)]
judge = lambda: sys.exit([verdict.verdict for verdict in detector(images)] != expected)
child = multiprocessing.get_context("fork").Process(target=judge, daemon=True)
child.start()
child.join(120)
print(child.exitcode)
"""
    assert python("-c", program, STORED / "network" if earlier else trained(), photos / "ant/0.png").stdout.split() == [
        b"0"
    ]


def test_the_host_keeps_its_settings_and_telemetry_is_off(run, photos, monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    program = """
import logging, os, random, sys, threading, warnings, numpy, PIL.Image
def state():
    seeds = random.getstate(), numpy.random.get_state()[1].tolist()
    return PIL.Image.MAX_IMAGE_PIXELS, list(warnings.filters), logging.root.level, threading.active_count(), seeds
def watch(event, details):
    if event == "import" and details[0] == "onnxruntime" and os.getenv("ORT_DISABLE_TELEMETRY") != "1":
        os._exit(3)
sys.addaudithook(watch)
before, variables = state(), set(os.environ)
from apexctl import Detector
Detector.load()(sys.argv[1])
print(state() == before, *set(os.environ) - variables)
"""
    assert python("-c", program, photos / "ant/0.png").stdout.split() == [b"True", b"ORT_DISABLE_TELEMETRY"]


def test_the_hosts_pixel_limit_does_not_turn_a_photo_away(monkeypatch):
    content = encoded(scene(0), "JPEG")
    expected = Decoder(32)(content)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    np.testing.assert_array_equal(Decoder(32)(content), expected)


def test_a_large_jpeg_scores_alike_as_bytes_and_as_an_opened_image(run):
    detector, content = Detector.load(), encoded(scene(0, (1600, 1200)), "JPEG")
    assert detector(Image.open(io.BytesIO(content))) == detector(content)


def test_overwriting_its_files_does_not_change_a_loaded_detector():
    folder = shutil.copytree(STORED / "defects", Path("apex-run"))
    detector = Detector.load()
    before = detector(IMAGES)
    for path in folder.rglob("*.safetensors"):
        with path.open("r+b") as file:
            file.write(bytes(path.stat().st_size))
    assert detector(IMAGES) == before


def test_loading_while_the_run_is_replaced_gives_the_old_detector_or_the_new(run):
    old, seen, done = Detector.load(run), set(), threading.Event()

    def keep_loading():
        while not done.wait(0.1):
            seen.add(Detector.load(run)(IMAGES[0])[0])

    with ThreadPoolExecutor(1) as threads:
        loading = threads.submit(keep_loading)
        try:
            python("-m", "apexctl", "train", "--force", "--seed", 1)
        finally:
            done.set()
    loading.result()
    assert {*old(IMAGES[0])} <= seen <= {*old(IMAGES[0]), *Detector.load(run)(IMAGES[0])}
