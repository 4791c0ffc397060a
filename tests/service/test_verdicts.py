import base64
import io
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.stats import mannwhitneyu
from support.images import STRANGE, encoded, part, picture, write_images
from support.running import answer, python

from apexctl import Detector

KNOWN, ODD = encoded(picture(0, 70)), encoded(picture(STRANGE))


def form(*paths):
    return [("images", (str(path), Path(path).read_bytes())) for path in paths]


def test_eight_clients_at_once_get_the_rows_of_predict(service, shared_run):
    for pattern in (0, 1, STRANGE):
        write_images(Path("new", str(pattern)), pattern, 8, start=100)
    expected = answer("predict", "new", "--run", shared_run, "--false-alarm-rate", 0.1)["predictions"]
    assert {row["verdict"] for row in expected} == {"id", "ood"}

    def client(seed):
        """Some alone and the rest in a form, among other neighbours than any other client's."""
        own, rate = [expected[i] for i in np.random.default_rng(seed).permutation(24)], {"false_alarm_rate": 0.1}
        for row in own[:seed]:
            assert service.rows(content=Path(row["path"]).read_bytes(), params=rate) == [row | {"path": None}]
        assert service.rows(files=form(*(row["path"] for row in own[seed:])), params=rate) == own[seed:]

    with ThreadPoolExecutor(8) as clients:
        list(clients.map(client, range(8)))


def test_every_frame_of_a_stack_gets_the_row_of_predict(service, shared_run):
    pages = [picture(STRANGE if index == 5 else 0, index) for index in range(9)]
    for name in ("a.tif", "b.gif", "c.webp", "d.png"):
        pages[0].save(name, save_all=True, append_images=pages[1:], duration=40)
    Path("e.gif").write_bytes(Path("b.gif").read_bytes()[:-2000])
    Path("f.png").write_bytes(KNOWN)
    files = sorted(Path().glob("?.*"))
    rows = service.rows(files=form(*files))
    assert rows == answer("predict", *files, "--run", shared_run)["predictions"]
    assert [row["frame"] for row in rows[:36]] == 4 * list(range(9))
    assert [rows[5]["verdict"], rows[-2]["verdict"]] == ["ood", "error"]


@pytest.mark.parametrize("kind", ["application/x-www-form-urlencoded", "text/plain", "image/jpeg", ""])
def test_a_body_is_read_whatever_its_type_says_and_however_it_is_cut_up(service, kind):
    pieces = (ODD[start : start + 100] for start in range(0, len(ODD), 100))
    assert service.rows(content=pieces, headers={"Content-Type": kind}) == service.rows(content=ODD)


def test_an_unreadable_file_among_others_gets_an_error_row(service):
    files = [("a", ("cut.png", KNOWN[:200])), ("b", ("odd.png", ODD)), ("a", ("empty.png", b""))]
    assert [(row["path"], row["verdict"], row["error"]) for row in service.rows(files=files)] == [
        ("cut.png", "error", "the image is truncated or damaged"),
        ("odd.png", "ood", None),
        ("empty.png", "error", "the file is empty"),
    ]


def test_names_come_back_as_they_were_sent(service):
    names = ["猫 é.png", '<b onclick="x">;.png', "../../up.png", "100%25.png", "same.png", "same.png"]
    assert [row["path"] for row in service.rows(files=[("images", (name, ODD)) for name in names])] == names


@pytest.mark.parametrize(
    ("disposition", "name"),
    [(b"filename=x; filename*=UTF-8''%E7%8C%AB.png", "猫.png"), (b'filename="caf\xe9.png"', "caf\\xe9.png")],
)
def test_names_in_other_clients_spellings(service, disposition, name):
    body = b"--b\r\ncontent-disposition: form-data; name=a; %s\r\n\r\n%s\r\n--b--" % (disposition, ODD)
    (row,) = service.rows(content=body, headers={"Content-Type": 'Multipart/Form-Data; boundary="b"'})
    assert (row["path"], row["verdict"]) == (name, "ood")


def test_a_map_shows_the_heat_where_the_fault_is_and_changes_nothing_else(guarded):
    image = part(300, (2048, 1024), mark=(1400, 600, 1900, 900))
    image.convert("L").save("plate.png", compress_level=1)
    (plain,), (row,) = guarded.rows(files=form("plate.png")), guarded.rows(files=form("plate.png"), params={"maps": 1})
    kind, _, content = row.pop("map").partition(",")
    assert [row] == [plain] == answer("predict", "plate.png", "--run", guarded.announced["run"])["predictions"]
    assert kind == "data:image/jpeg;base64"
    assert Image.open(io.BytesIO(base64.b64decode(content))).size == (1024, 512)

    marked = part(301)
    marked.paste((0, 0, 0), (90, 36, 120, 56))
    (row,) = guarded.rows(content=encoded(marked), params={"maps": "true"})
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(row["map"].partition(",")[2]))), float)
    warmth = pixels[..., 0] - pixels[..., 2]
    assert warmth[36:56, 90:120].mean() > 50 + warmth[:30, :60].mean()


def test_health_names_the_run(service, shared_run):
    detector, run = Detector.load(shared_run), service.get("/health").json()["run"]
    assert (run["folder"], run["classes"], run["maps"]) == (str(shared_run), ["ant", "bee", "cat"], False)
    assert run["identity"] == detector.identity == service.announced["identity"]
    assert service.post("/predict", content=ODD).json()["identity"] == detector.identity


def test_metrics_count_and_show_drift(start, shared_run):
    service = start(shared_run, "--false-alarm-rate", "0.1")
    assert math.isnan(service.metric("flagged_share"))
    rows = service.rows(files=[("images", ("a", encoded(picture(i % 3, 200 + i)))) for i in range(12)])
    assert service.metric("drifted") == 0
    rows += service.rows(files=[("images", ("a", encoded(picture(STRANGE, i)))) for i in range(30)])
    service.refusal(422, content=b"rubbish")

    flagged = sum(row["p_value"] <= 0.1 for row in rows)
    assert service.metric("images_total", verdict="ood") == flagged >= 30
    assert service.metric("images_total", verdict="error") == service.metric("requests_total", status="422") == 1
    assert service.metric("requests_total", status="200") == service.metric("request_duration_seconds_count") == 2
    assert service.metric("flagged_share") == flagged / 42
    assert service.metric("drifted") == 1
    scores, calibration = [row["score"] for row in rows], Detector.load(shared_run).calibration
    assert service.metric("drift_p_value") == pytest.approx(mannwhitneyu(scores, calibration, True, "greater").pvalue)


def test_the_service_loads_no_torch():
    python("-c", "import sys, apexctl.service.server; assert not {'torch', 'scipy', 'sklearn'} & set(sys.modules)")
