"""The defects recipe at its limits: small marks in large pictures, and very few good parts."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.images import noisy, part, scene
from support.running import answer, cli, refusal, said

from apexctl import Detector
from apexctl.method.patches.marks import with_speck
from apexctl.runtime.tiles import tiles_of

WIDTH, HEIGHT, MARK = 512, 256, 8


def plate(seed, mark_at=None):
    image = noisy(Image.new("RGB", (WIDTH, HEIGHT), (90, 100, 110)), np.random.default_rng(seed))
    if mark_at:
        image.paste((255, 255, 255), (*mark_at, mark_at[0] + MARK, mark_at[1] + MARK))
    return image


def saved(images, folder="good"):
    Path(folder).mkdir()
    for index, image in enumerate(images):
        image.save(f"{folder}/{index}.png")
    return folder


@pytest.fixture
def train(for_defects):
    return ["train", "--recipe", "defects", *for_defects, "--dataset"]


def test_tiles_find_and_box_a_small_mark_in_any_corner_and_on_a_seam(train):
    told = said(cli(*train, saved(map(plate, range(20))), "--smallest-defect", MARK))
    detector = Detector.load()
    decoder = detector.model.encoder.decoder
    height, width = decoder.shape(WIDTH, HEIGHT)
    tiles = tiles_of(decoder, height, width)
    assert len(tiles) > 4
    assert f"covered by {len(tiles)} tiles. Its verdict will take about" in told
    assert int(re.search(r"caught 9 times in 10 from (\d+) px", told)[1]) <= MARK

    down, across = (span.kept.start * decoder.cell for span in tiles[-1])
    seam = round(across * WIDTH / width - MARK / 2), round(down * HEIGHT / height - MARK / 2)
    places = [seam, *((x, y) for x in (0, WIDTH - MARK) for y in (0, HEIGHT - MARK))]
    rows = answer("predict", saved((plate(99, place) for place in places), "marked"))["predictions"]
    for (x, y), row in zip(places, rows, strict=True):
        box = row["boxes"][0]
        assert box["left"] <= x + MARK / 2 <= box["right"] < box["left"] + 6 * MARK
        assert box["top"] <= y + MARK / 2 <= box["bottom"] < box["top"] + 6 * MARK
    clean = detector([plate(seed) for seed in range(100, 110)])
    assert max(each.score for each in clean) < min(row["score"] for row in rows)
    assert sum(each.verdict == "ood" for each in clean) <= 3


def test_without_the_flag_train_says_how_small_a_mark_it_sees(train):
    told = said(cli(*train, saved(map(plate, range(20)))))
    assert "train with --smallest-defect PX" in told
    size = int(re.search(r"caught 9 times in 10 from (\d+) px", told)[1])
    centres, detector = np.random.default_rng(0).uniform(size, HEIGHT - size, (20, 2)), Detector.load()

    def caught(diameter):
        marked = [with_speck(np.asarray(plate(100 + seed)), *xy, diameter) for seed, xy in enumerate(centres)]
        return sum(each.verdict == "ood" for each in detector(marked))

    assert caught(size) >= 16 > caught(size / 8)


def test_five_parts_give_scores_and_maps_and_never_a_rate_that_is_out_of_reach(train):
    assert "19" in cli(*train, saved(map(part, range(5)))).output
    marked = saved([part(50, mark=(8, 8, 24, 24))], "marked")
    assert "needs 19 calibration images, and this run has 5" in refusal("predict", marked)
    (row,) = answer("predict", marked, "--false-alarm-rate", 0.2, "--maps", "maps")["predictions"]
    assert (row["verdict"], row["p_value"]) == ("ood", pytest.approx(1 / 6))
    assert len(list(Path("maps").iterdir())) == 1


def test_five_parts_will_do_though_two_are_as_alike_as_copies(train):
    rng, flags = np.random.default_rng(0), ["--set=near_copies=true", "--json"]
    alike = saved(noisy(scene(index), rng) for index in (0, 1, 2, 3, 3))
    assert json.loads(cli(*train, alike, *flags).stdout)["calibration_images"] >= 4
    same = saved((noisy(scene(0), rng) for _ in range(5)), "same")
    assert "1 distinct picture" in refusal(*train, same, *flags, "--run", "other")


def test_four_parts_are_too_few(train):
    assert "add 1 more" in refusal(*train, saved(map(part, range(4))))
