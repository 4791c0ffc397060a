import multiprocessing
import os
import shutil
import time

import pytest
from support.running import answer, cli, refusal

from apexctl.data import cache_entries


@pytest.fixture
def filled(run, strangers, empty_cache):
    cli("score", "--ood", shutil.make_archive("strangers", "zip", strangers))
    (empty_cache / "unpacked/mine.txt").write_text("not the cache's")
    return empty_cache


def sizes():
    return {row["kind"]: row["bytes"] for row in answer("cache")["kinds"]}


def test_it_shows_and_frees_each_kind(filled, strangers):
    before = sizes()
    assert before["unpacked"] == sum(path.stat().st_size for path in strangers.iterdir())
    assert answer("cache", "clear", "--kind", "features")["bytes"] == before["features"] > 0
    assert sizes() == before | {"features": 0}
    cli("cache", "clear")
    assert set(sizes().values()) == {0}
    assert (filled / "unpacked/mine.txt").exists()
    assert "features, pixels, unpacked" in refusal("cache", "clear", "--kind", "all")
    assert len(answer("predict", "strangers.zip")["predictions"]) == 17


def test_age_counts_from_the_last_use(filled, strangers):
    for path in filled.glob("[fu]*/*"):
        os.utime(path, (0, time.time() - 10 * 86400))
    assert answer("cache", "clear", "--older-than", 11)["entries"] == 0
    cli("score", "--ood", strangers)
    cli("cache", "clear", "--older-than", 9)
    assert [kind for kind, size in sizes().items() if size] == ["features"]


def job(path, started):
    cache_entries.hold(path)
    started.set()
    time.sleep(60)


def test_what_a_running_job_uses_is_left_until_it_ends(filled):
    context = multiprocessing.get_context("fork")
    (folder,), started = (path for path in filled.glob("unpacked/*") if path.is_dir()), context.Event()
    process = context.Process(target=job, args=(folder / "0.png", started), daemon=True)
    process.start()
    assert started.wait(30)
    assert answer("cache", "clear")["in_use"] == 1
    assert len(list(folder.iterdir())) == 17
    process.kill()
    process.join()
    assert answer("cache", "clear")["in_use"] == 0
    assert not folder.exists()
