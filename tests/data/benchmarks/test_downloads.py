"""Every request here goes to a server that the test starts on loopback."""

import dataclasses
import hashlib
import io
import json
import multiprocessing
import pickle
import socket
import tarfile
import threading
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import huggingface_hub
import numpy as np
import pyarrow
import pytest
import scipy.io
from pyarrow import parquet
from support.images import encoded, picture, write_images
from support.running import answer, refusal
from torchvision import datasets

from apexctl.data.benchmarks import downloads
from apexctl.data.benchmarks.catalogue import BENCHMARKS, GROUPS
from apexctl.data.images.decode import Decoder
from apexctl.data.sources.lookup import find_source
from apexctl.progress import SILENT


def md5(content):
    return hashlib.md5(content).hexdigest()


def tar(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def parquet_file():
    buffer = io.BytesIO()
    parquet.write_table(pyarrow.table({"image": [{"bytes": encoded(picture(i))} for i in range(2)]}), buffer)
    return buffer.getvalue()


ARCHIVE = tar({f"LSUN/test/{index}.png": encoded(picture(index)) for index in range(3)})
PARQUET = parquet_file()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        if self.path == "/LSUN.tar.gz":
            server.requests += 1
            self.archive(server.faults.pop(0) if server.faults else None)
        elif not server.has_mirror:
            self.send_error(404)
        elif "/tree/" in self.path:
            lfs = {"oid": hashlib.sha256(PARQUET).hexdigest(), "size": len(PARQUET), "pointerSize": 1}
            listed = {"type": "file", "path": "default/train/0000.parquet", "oid": "0", "size": 1, "lfs": lfs}
            self.reply(json.dumps([listed]).encode())
        else:
            self.reply(PARQUET)

    def archive(self, fault):
        if fault == "503":
            self.send_error(503)
        elif fault == "stall":
            time.sleep(2 * downloads.STALL_SECONDS)
        else:
            body = {"cut": ARCHIVE[:100], "page": b"<html>Sign in</html>", "checksum": ARCHIVE[::-1]}.get(
                fault, ARCHIVE
            )
            self.reply(body, len(ARCHIVE) if fault == "cut" else None)

    def reply(self, body, length=None):
        self.send_response(200)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, data_root):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.faults, server.requests, server.has_mirror = [], 0, False
        address = f"http://127.0.0.1:{server.server_port}"
        for name, benchmark in BENCHMARKS.items():
            if benchmark.url:
                monkeypatch.setitem(
                    BENCHMARKS, name, dataclasses.replace(benchmark, url=f"{address}/{benchmark.archive}")
                )
        monkeypatch.setitem(BENCHMARKS, "lsun", dataclasses.replace(BENCHMARKS["lsun"], md5=md5(ARCHIVE)))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(downloads, "HfApi", partial(huggingface_hub.HfApi, endpoint=address, token=False))
        monkeypatch.setattr(downloads, "hf_hub_url", partial(huggingface_hub.hf_hub_url, endpoint=address))
        monkeypatch.setattr(downloads, "PAUSE_SECONDS", 0)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture(params=["503", "stall", "cut", "page", "checksum"])
def fault(request, monkeypatch):
    if request.param == "stall":
        monkeypatch.setattr(downloads, "STALL_SECONDS", 0.4)
    return request.param


def fetched(name="lsun"):
    return answer("datasets", "fetch", name)["images"][name]


def test_a_passing_fault_is_retried_and_the_result_kept(server, fault):
    server.faults = [fault]
    assert (fetched(), fetched(), server.requests) == (3, 3, 2)
    listed = {row["name"]: row for row in answer("datasets")["datasets"]}
    assert (listed["lsun"]["bytes"], listed["svhn"]["present"]) == (len(ARCHIVE), False)


def test_a_lasting_fault_ends_with_the_url_and_the_place(server, fault, data_root):
    server.faults = [fault] * 9
    message = refusal("datasets", "fetch", "lsun", status=1)
    assert BENCHMARKS["lsun"].url in message
    assert str(data_root / "lsun" / "LSUN.tar.gz") in message
    assert server.requests == downloads.ATTEMPTS
    assert [path.name for path in data_root.iterdir() if path.suffix != ".lock"] == []


def test_the_second_source_takes_over(server):
    server.faults, server.has_mirror = ["503"] * 9, True
    assert fetched() == 2


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_mirror_that_never_answers_is_given_up_and_the_process_exits(server, monkeypatch):
    def fetch():
        assert "stalled. Download" in refusal("datasets", "fetch", "lsun", status=1)

    server.faults = ["503"] * 9
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        monkeypatch.setattr(downloads, "HfApi", partial(huggingface_hub.HfApi, endpoint=address, token=False))
        monkeypatch.setattr(downloads, "STALL_SECONDS", 0.4)
        worker = multiprocessing.get_context("fork").Process(target=fetch, daemon=True)
        worker.start()
        worker.join(60)
        assert worker.exitcode == 0


@pytest.mark.parametrize("place", ["lsun/LSUN.tar.gz", "LSUN.tar.gz"])
def test_an_archive_placed_by_hand_needs_no_network(server, data_root, place):
    (data_root / place).parent.mkdir(parents=True)
    (data_root / place).write_bytes(ARCHIVE)
    assert (fetched(), server.requests) == (3, 0)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_two_processes_make_one_download(server):
    context = multiprocessing.get_context("fork")
    together = context.Barrier(2)

    def fetch():
        together.wait()
        assert len(find_source("lsun").read(SILENT)) == 3

    workers = [context.Process(target=fetch) for _ in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    assert ([worker.exitcode for worker in workers], server.requests) == ([0, 0], 1)


def test_a_local_folder_wins_and_its_size_is_compared(data_root, listener):
    write_images(data_root / "svhn", 0, 4)
    assert len(find_source("svhn").read_held_out(listener)) == 4
    assert listener.notes == ["This copy of svhn has 4 images where the official set has 26,032."]


def test_a_set_without_a_download_says_where_to_get_it(data_root):
    assert str(data_root / "imagenet-fix") in refusal("datasets", "fetch", "imagenet-fix")


def test_imagenet100_keeps_its_hundred_classes(data_root):
    wanted = sorted(BENCHMARKS["imagenet100"].classes())
    for name in (*wanted[:2], "n00000000"):
        write_images(data_root / "imagenet100/train" / name, 0, 1)
    assert len(wanted) == 100
    assert [entry.label for entry in find_source("imagenet100").read(SILENT)] == wanted[:2]


def test_cifar_arrays_come_through_torchvision_unchanged(data_root, monkeypatch):
    images = np.stack([picture(index) for index in range(2)])
    batch = pickle.dumps({"data": images.transpose(0, 3, 1, 2).reshape(2, -1), "fine_labels": [1, 0]})
    meta = pickle.dumps({"fine_label_names": ["apple", "bed"]})
    monkeypatch.setattr(datasets.CIFAR100, "train_list", [["train", md5(batch)]])
    monkeypatch.setattr(datasets.CIFAR100, "test_list", [["test", md5(batch)]])
    monkeypatch.setitem(datasets.CIFAR100.meta, "md5", md5(meta))
    files = {f"cifar-100-python/{name}": body for name, body in (("train", batch), ("test", batch), ("meta", meta))}
    data_root.mkdir()
    (data_root / "cifar-100-python.tar.gz").write_bytes(tar(files))

    entries = find_source("cifar100").read_held_out(SILENT)
    assert [(entry.label, entry.split) for entry in entries] == [("apple", "test"), ("bed", "test")]
    np.testing.assert_array_equal(Decoder(32)(entries[0].path.read_bytes()), images[1])


def test_svhn_comes_through_torchvision_unchanged(data_root, monkeypatch):
    path, image = data_root / "test_32x32.mat", np.asarray(picture(0))
    data_root.mkdir()
    scipy.io.savemat(path, {"X": np.stack([image, image], axis=3), "y": [[10], [3]]})
    monkeypatch.setitem(datasets.SVHN.split_list, "test", ["", path.name, md5(path.read_bytes())])
    entries = find_source("svhn").read_held_out(SILENT)
    assert [entry.label for entry in entries] == ["0", "3"]
    np.testing.assert_array_equal(Decoder(32)(entries[0].path.read_bytes()), image)


def test_the_catalogue_agrees_with_torchvision():
    assert {name: BENCHMARKS[name].md5 for name in ("cifar10", "cifar100", "svhn", "textures", "places365")} == {
        "cifar10": datasets.CIFAR10.tgz_md5,
        "cifar100": datasets.CIFAR100.tgz_md5,
        "svhn": datasets.SVHN.split_list["test"][2],
        "textures": datasets.DTD._MD5,
        "places365": datasets.Places365._IMAGES_META["test", True][1],
    }
    assert {name for groups in GROUPS.values() for group in groups.values() for name in group} <= set(BENCHMARKS)
