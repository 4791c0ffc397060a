import sys

import numpy as np
import pytest
from support.s3 import serving

from apexctl.data import buckets
from apexctl.data.buckets import Bucket, without_secrets
from apexctl.errors import ApexError, ImageError, InputError


@pytest.fixture(scope="module")
def _store():
    with serving() as store:
        yield store


@pytest.fixture
def store(_store, monkeypatch):
    monkeypatch.setattr(buckets, "_FIRST_PAUSE", 0.001)
    _store.relay.drops, _store.relay.requests = 0, []
    return _store


def test_a_listing_is_fetched_page_by_page_and_goes_on_after_a_dropped_connection(store, monkeypatch):
    monkeypatch.setattr(buckets, "_PAGE", 2)
    keys = ["a b+é%20.png", "deep/1.png", "deep/2.png", "x.png", "y.png"]
    for key in [*keys, "folder/"]:
        store.put(f"listed/{key}", b"1")
    store.put("listed-too/z.png", b"1")
    listing = Bucket("s3://plant/listed/").objects()
    first = next(listing)
    assert len(store.relay.requests) == 1
    store.relay.drops, store.relay.dropping = 3, b"list-type"
    assert [each.key for each in (first, *listing)] == keys
    assert store.relay.drops == 0
    assert Bucket("s3://plant/listed").read(keys[0]) == b"1"


def test_reads_and_writes_survive_dropped_connections(store, monkeypatch):
    monkeypatch.setattr(buckets, "_BLOCK", 2**14)
    content = np.random.default_rng(0).bytes(100_000)
    store.put("big.bin", content)
    bucket = Bucket("s3://plant/big.bin")
    file = bucket.open(bucket.itself())
    store.relay.drops, store.relay.dropping = 3, b"GET"
    file.seek(-30_000, 2)
    assert (file.read(20_000), store.relay.drops) == (content[-30_000:-10_000], 0)
    store.relay.drops, store.relay.dropping = 3, b"PUT"
    bucket.write("", b"new")
    assert (store.get("big.bin"), store.relay.drops) == (b"new", 0)


def test_a_missing_object_is_one_images_error_and_an_outage_is_the_jobs(store, monkeypatch):
    monkeypatch.setattr(buckets, "PATIENCE", 0)
    store.put("one/a.png", b"1")
    bucket = Bucket("s3://plant/one")
    assert bucket.itself() is None
    with pytest.raises(ImageError, match="no longer there"):
        bucket.read("b.png")
    store.relay.drops, store.relay.dropping = 1000, b"/plant"
    with pytest.raises(ApexError, match="stopped answering") as caught:
        bucket.read("a.png")
    assert caught.value.exit_code == 1
    with pytest.raises(InputError, match="cannot be reached"):
        list(Bucket("s3://plant/one").objects())


def test_the_stamp_follows_the_content(store):
    stamps = []
    for content in (b"a", b"b", b"a"):
        store.put("stamped/a.png", content)
        stamps.append(Bucket("s3://plant/stamped/a.png").itself().stamp)
    assert stamps[0] == stamps[2] == next(Bucket("s3://plant/stamped").objects()).stamp != stamps[1]


def test_another_kind_of_store_is_listed_folder_by_folder():
    bucket = Bucket("memory://apexctl-test")
    for key in ("b/2.png", "a.png"):
        bucket.write(key, key.encode())
    assert [(each.key, bucket.read(each.key)) for each in bucket.objects()] == [
        ("a.png", b"a.png"),
        ("b/2.png", b"b/2.png"),
    ]


@pytest.mark.parametrize("module", ["fsspec", "s3fs"])
def test_a_missing_library_is_named(store, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match='"buckets" extra'):
        Bucket("s3://plant/one")


def test_an_unknown_scheme_is_refused():
    with pytest.raises(InputError, match="not a kind of address"):
        Bucket("s4://plant")


def test_passwords_and_signatures_are_kept_out_of_names():
    assert without_secrets("rtsp://admin:p@ss@camera/1?channel=2&token=abc") == "rtsp://camera/1?channel=2&token=..."
    assert without_secrets("abfs://container@account/a@2x.png") == "abfs://container@account/a@2x.png"
