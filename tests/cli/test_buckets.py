import csv
import io
import shutil
import tempfile
from pathlib import Path

import pyarrow.parquet
import pytest
from support.images import picture, scene, write_images
from support.running import answer, cli, refusal
from support.s3 import serving
from support.videos import tiff, write_video

from apexctl.data import buckets
from apexctl.data.sources.lookup import find_source
from apexctl.engine.batches import folder as batch_folder


@pytest.fixture(scope="module")
def _store():
    with serving() as store:
        yield store


@pytest.fixture
def store(_store, monkeypatch):
    monkeypatch.setattr(buckets, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr(buckets, "_BLOCK", 2**13)
    _store.relay.drops, _store.relay.requests = 0, []
    return _store


def scores(rows, prefix):
    return [(row["path"].removeprefix(prefix), row["frame"], row["score"], row["error"]) for row in rows]


def test_a_bucket_gives_the_verdicts_of_a_folder_though_connections_drop(run, store, monkeypatch):
    folder = write_images(Path("in"), 0, 3)
    (folder / "empty.jpg").touch()
    (folder / "notes.txt").touch()
    (folder / "pages.tif").write_bytes(tiff(picture(0), picture(1)))
    write_video("in/clip.mp4", [scene(index, (64, 64)) for index in range(30)])
    expected, address = scores(answer("predict", folder)["predictions"], "in"), store.upload(folder, "mixed")
    for dropping in (b".png", b"clip.mp4"):
        store.relay.drops, store.relay.dropping = 3, dropping
        assert scores(answer("predict", address)["predictions"], address) == expected
        assert store.relay.drops <= 0

    cli("predict", f"{address}/0.png", "--output", "s3://plant/one.csv", "--report", "page.html")
    assert [row["path"] for row in csv.DictReader(io.StringIO(store.get("one.csv").decode()))] == [f"{address}/0.png"]
    assert "holds no images" in refusal("predict", "s3://plant/nothing/")
    assert "Could not write" in refusal("predict", folder, "--output", "s3://no-such-bucket")
    monkeypatch.setattr(tempfile, "tempdir", ".")
    assert "are kept in" in refusal("predict", "in/0.png", "--output", "s3://no-such-bucket/one.csv")
    assert [path.read_text().count("in/0.png") for path in Path().glob("verdicts-*.csv")] == [1]


def test_a_batch_from_bucket_to_bucket_goes_on_after_an_outage(run, store, monkeypatch):
    monkeypatch.setattr(batch_folder, "MOST_ROWS", 4)
    address = store.upload(write_images(Path("in"), 0, 30, start=100), "many")
    command = ["predict", address, "--output", "s3://plant/parts/"]
    with monkeypatch.context() as patch:
        patch.setattr(buckets, "PATIENCE", 0)
        store.relay.drops, store.relay.dropping = 1000, b"129.png"
        assert "stopped answering" in refusal(*command, status=1)

    store.relay.drops, store.relay.dropping, store.relay.requests = 2, b"PUT /plant/parts/part-", []
    cli(*command)
    assert (store.relay.drops, sum(b"100.png" in line for line in store.relay.requests)) == (0, 0)
    tables = [pyarrow.parquet.read_table(io.BytesIO(store.get(key))) for key in store.keys("parts/part-")]
    rows = [row for table in tables for row in table.to_pylist()]
    assert scores(rows, address) == scores(answer("predict", "in")["predictions"], "in")


def test_a_bucket_to_learn_from_is_fetched_once_and_again_when_it_changes(store, listener):
    for pattern, name in enumerate(("ant", "bee")):
        write_images(Path("set", name), pattern, 2)
    source = find_source(store.upload(Path("set"), "set"))
    entries = source.read(listener)
    assert [(each.name, each.label) for each in entries][1:3] == [
        ("s3://plant/set/ant/1.png", "ant"),
        ("s3://plant/set/bee/0.png", "bee"),
    ]
    store.relay.requests = []
    assert source.read(listener) == entries
    assert not any(b".png" in line for line in store.relay.requests)
    store.put("set/ant/0.png", b"changed")
    assert source.read(listener)[0].path.read_bytes() == b"changed"


def test_train_and_predict_take_an_archive_in_a_bucket(store, photos, frozen):
    store.put("packed/photos.zip", Path(shutil.make_archive("photos", "zip", photos)).read_bytes())
    assert answer("train", "--dataset", "s3://plant/packed/photos.zip", "--recipe", frozen)["classes"]
    rows = answer("predict", "s3://plant/packed")["predictions"]
    assert (len(rows), rows[0]["path"]) == (90, "s3://plant/packed/photos.zip/ant/0.png")
