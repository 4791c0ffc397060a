"""Taking up a new detector, and stopping."""

import math
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from support.images import encoded, picture, write_classes
from support.running import answer, cli

from apexctl import Detector
from apexctl.run.checks import Check, write_checks
from apexctl.run.record import Run

IMAGE = encoded(picture(0, 70))


def identity(service):
    return service.get("/health").json()["run"]["identity"]


@contextmanager
def asking_all_the_while(service):
    """Gives the rows that each detector answered with. Every request must succeed."""
    seen, done = {}, threading.Event()

    def ask():
        while not done.wait(0.02):
            document = service.post("/predict", files={"images": ("a.png", IMAGE)}).raise_for_status().json()
            assert seen.setdefault(document["identity"], document["predictions"]) == document["predictions"]

    with ThreadPoolExecutor(2) as clients:
        asking = [clients.submit(ask) for _ in range(2)]
        try:
            yield seen
        finally:
            done.set()
    for each in asking:
        each.result()


def test_each_new_detector_is_taken_up_with_no_request_dropped(start, run, photos, frozen):
    service, expected = start(run), {}
    Path("a.png").write_bytes(IMAGE)
    write_classes(Path("fresh"), 10, start=300)
    changes = [
        ["calibrate", "fresh"],
        ["teach", "--ood", "a.png"],
        ["train", "--dataset", photos, "--recipe", frozen, "--seed", 1, "--force"],
    ]
    with asking_all_the_while(service) as seen:
        for command in [None, *changes]:
            if command:
                cli(*command)
            expected[Detector.load().identity] = answer("predict", "a.png")["predictions"]
            service.wait_until(lambda: seen.keys() >= expected.keys())
    assert seen == expected
    assert len(seen) == 1 + len(changes) == 1 + service.log.count("Now serving")


def test_the_old_detector_stays_while_the_new_one_is_damaged(start, run):
    service, newer = start(run), shutil.copytree(run, Path("newer"))
    old, rows = identity(service), service.rows(content=IMAGE)
    cli("calibrate", write_classes(Path("fresh"), 10, start=300), "--run", newer)

    whole = (newer / "calibration.safetensors").read_bytes()
    (run / "calibration.safetensors").write_bytes(whole[:100])
    service.wait_until(lambda: service.metric("reload_failed"))
    health = service.get("/health").json()
    assert (health["status"], health["run"]["identity"]) == ("warning", old)
    assert "calibration.safetensors" in health["run"]["reload_error"]
    assert "still answers" in service.log

    shutil.rmtree(run)
    service.wait_until(lambda: "There is no run" in service.get("/health").text)
    assert service.rows(content=IMAGE) == rows

    newer.rename(run)
    service.wait_until(lambda: identity(service) == Detector.load().identity != old)
    assert service.metric("reload_failed") == service.metric("window_images") == 0
    assert math.isnan(service.metric("drift_p_value"))


def test_a_failed_check_is_told_until_it_passes_and_ctrl_c_is_a_clean_stop(start, run):
    write_checks(Run.trained(run), [Check("a", "passed", "Fine."), Check("b", "failed", "It is blind.", "Mend it.")])
    service = start(run)
    health = service.get("/health").json()
    assert health["status"] == "warning"
    assert [check["finding"] for check in health["run"]["failed_checks"]] == ["It is blind."]
    assert service.metric("failed_checks") == 1
    assert "It is blind. Mend it." in service.log

    write_checks(Run.trained(run), [])
    service.wait_until(lambda: service.get("/health").json()["status"] == "ok")
    service.process.send_signal(signal.SIGINT)
    assert service.process.wait(120) == 0


def listens(service):
    try:
        service.begin(0).close()
    except ConnectionError:
        return False
    return True


def test_sigterm_lets_the_requests_in_hand_finish(start, shared_run):
    service = start(shared_run, limits={})
    with service.begin(len(IMAGE), IMAGE[:100]) as half_sent, ThreadPoolExecutor(4) as clients:
        with service.gate_closed():
            waiting = [clients.submit(service.rows, files=3 * [("images", IMAGE)]) for _ in range(4)]
            service.wait_until(lambda: service.metric("queued_requests") == 4)
            service.process.send_signal(signal.SIGTERM)
            service.wait_until(lambda: not listens(service))
        half_sent.sendall(IMAGE[100:])
        assert half_sent.recv(12) == b"HTTP/1.1 200"
        assert [len(each.result()) for each in waiting] == [3, 3, 3, 3]
    assert service.process.wait(120) == 0
