import gzip
import json
import struct
import urllib.error
import urllib.request
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from PIL import Image
from support.images import encoded, picture
from support.videos import tiff, write_video

IMAGE = encoded(picture(0, 70))
FORM = {"Content-Type": "multipart/form-data; boundary=b"}
PART = b'--b\r\nContent-Disposition: form-data; name="images"; filename="a.png"\r\n\r\n' + IMAGE + b"\r\n"


@pytest.mark.parametrize(
    ("status", "cause", "sent"),
    [
        (422, "empty", {}),
        (422, "not in an image format", {"content": b"rubbish"}),
        (422, "truncated or damaged", {"content": IMAGE[:200]}),
        (422, "notes.txt: not in an image format", {"files": {"images": ("notes.txt", b"text")}}),
        (422, "holds no file", {"content": b"--b--\r\n", "headers": FORM}),
        (422, '"rate" is not a file', {"files": {"images": IMAGE}, "data": {"rate": "0.1"}}),
        (400, "cut short", {"content": PART + PART[:-50], "headers": FORM}),
        (400, "well-made", {"content": b"--b\r\n\0\0", "headers": FORM}),
        (400, "no boundary", {"content": PART, "headers": {"Content-Type": "multipart/form-data"}}),
        (415, "Content-Encoding", {"content": gzip.compress(IMAGE), "headers": {"Content-Encoding": "gzip"}}),
        (422, '"false-alarm-rate"', {"content": IMAGE, "params": {"false-alarm-rate": 0.1}}),
        (422, "less than 1", {"content": IMAGE, "params": {"false_alarm_rate": 5}}),
        (422, '"false_alarm_rate"', {"content": IMAGE, "params": {"false_alarm_rate": "nan"}}),
        (422, "needs 999 calibration images", {"content": IMAGE, "params": {"false_alarm_rate": 0.001}}),
        (422, "calibration images", {"content": IMAGE, "params": {"false_alarm_rate": 5e-324}}),
        (422, "calibration images", {"content": IMAGE, "params": {"false_alarm_rate": 1e-200}}),
        (422, "has no maps", {"content": IMAGE, "params": {"maps": True}}),
        (413, "over 256 images", {"content": 257 * PART + b"--b--", "headers": FORM}),
    ],
    ids=lambda value: str(value)[:24],
)
def test_rubbish_is_refused_with_its_cause(service, status, cause, sent):
    assert cause in service.refusal(status, **sent)


def test_a_path_is_never_opened(service, tmp_path):
    (path := tmp_path / "real.png").write_bytes(IMAGE)
    for sent in ({"content": str(path)}, {"content": path.as_uri()}, {"json": {"path": str(path)}}):
        assert "never opens a path" in service.refusal(422, **sent)
    assert "empty" in service.refusal(422, files={"images": (str(path), b"")})
    assert '"path"' in service.refusal(422, params={"path": str(path)})


def claiming(width, height):
    """A PNG whose header gives this size. It has too little data, so decoding it would end in another error."""
    header = b"IHDR" + struct.pack(">II", width, height) + IMAGE[24:29]
    return IMAGE[:12] + header + struct.pack(">I", zlib.crc32(header)) + IMAGE[33:]


def test_a_picture_over_the_limit_is_refused_before_it_is_decoded(service):
    assert "damaged" in service.refusal(422, content=claiming(8000, 8000))
    for size in ((8000, 8001), (20_000, 20_000), (2**31 - 1, 2**31 - 1)):
        assert "64 megapixels" in service.refusal(413, content=claiming(*size))
    assert "big.png" in service.refusal(413, files=[("a", IMAGE), ("a", ("big.png", claiming(9000, 9000)))])


def test_the_limits_hold_for_every_page_of_a_stack(service):
    dot = Image.new("1", (1, 1))
    assert "over 256 images" in service.refusal(413, files=[("a", tiff(*256 * [dot])), ("a", IMAGE)])
    stack = tiff(dot, Image.new("1", (8000, 8001)), compression="group4")
    assert "64 megapixels" in service.refusal(413, content=stack)


def test_a_video_is_named_as_one(service):
    write_video("clip.mp4", [picture(0)])
    assert "a video, which only" in service.refusal(422, content=Path("clip.mp4").read_bytes())


def test_a_body_over_the_limit_is_refused_however_it_comes(small):
    with small.begin(10**12) as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"
    assert "0.1 MB" in small.refusal(413, content=(bytes(1000) for _ in range(101)))
    # urllib asks to close the connection, and reads nothing until it has sent everything.
    with pytest.raises(urllib.error.HTTPError) as refused:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{small.base_url}/predict", bytes(10**7))
    assert "0.1 MB" in json.load(refused.value)["detail"]
    assert small.rows(content=IMAGE.ljust(100_000))


def test_a_full_queue_turns_requests_away_and_then_recovers(small):
    with ThreadPoolExecutor(3) as clients:
        with small.gate_closed():
            waiting = [clients.submit(small.rows, content=IMAGE) for _ in range(3)]
            small.wait_until(lambda: small.metric("queued_requests") == 3)
            response = small.post("/predict", content=IMAGE)
            assert (response.status_code, response.headers["Retry-After"]) == (503, "1")
            assert "queue is full" in response.text
            assert small.get("/health").status_code == 200
        assert [each.result() for each in waiting] == 3 * [small.rows(content=IMAGE)]


def test_bodies_share_a_bounded_memory_which_a_client_that_leaves_gives_back(small):
    large = IMAGE.ljust(100_000)
    with small.gate_closed():
        with small.begin(len(large), large):
            small.wait_until(lambda: small.metric("queued_requests") == 1)
            assert "0.15 MB" in small.refusal(503, content=large)
        small.wait_until(lambda: small.metric("requests_total", status="499") == 1)
        assert small.metric("queued_requests") == 0
    assert small.rows(content=large)


def test_slow_senders_keep_nobody_out_and_are_cut_off(start, shared_run):
    service = start(shared_run, limits={"body_seconds": 1, "queued_requests": 1, "held_bytes": 100_000})
    connections = [service.begin(100_000, b"x") for _ in range(5)]
    assert service.rows(content=IMAGE)
    for connection in connections:
        with connection:
            assert connection.recv(12) == b"HTTP/1.1 408"
