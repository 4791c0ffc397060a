import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.images import scene
from support.scenes import view, write_views

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.data.splits.groups import GroupRule, counts_in_calibration, join_groups
from apexctl.errors import InputError
from apexctl.recipe import load_recipe


@pytest.fixture
def split(listener):
    def split(source, **settings):
        recipe = load_recipe("frozen", settings)
        options = ReadOptions(group_column=GroupRule.parse(recipe.group_by).column)
        return make_splits(find_source(source, options), recipe, listener)

    return split


def parted(splits, scenes):
    """The scenes whose views are not all in one group and one split."""
    parts = {"train": splits.train, "calibration": splits.calibration, "test": splits.test}
    places = {(scenes[sample.path], name, sample.group) for name, part in parts.items() for sample in part}
    found = [number for number, *_ in places]
    return {number for number in found if found.count(number) > 1}


def sample(digest, **fields):
    return Sample(Path(digest), digest, None, digest, **fields)


@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("{scene:03}_{view}.png", "names"),
        ("p{scene}s{view}.png", "names"),
        ("slice-{view}-patient-{scene}.png", "names"),
        ("scans/case {scene}/{view}.png", "subfolders"),
    ],
)
def test_groups_are_found_without_a_flag(tmp_path, split, name, by):
    scenes = write_views(tmp_path / "set", name)
    splits = split(tmp_path / "set", labels=False)
    assert (splits.grouped_by, parted(splits, scenes), len(splits.test)) == (by, set(), 15)


@pytest.mark.parametrize("count", [20, 40])
def test_blocks_in_name_order_end_where_the_scene_changes(tmp_path, split, count):
    scenes = write_views(tmp_path / "set", "IMG_{count}.png", range(count))
    splits = split(tmp_path / "set")
    assert (splits.grouped_by, parted(splits, scenes)) == ("order", set())
    assert len({sample.group for sample in splits.train + splits.test}) >= max(10, count // 4)


def test_test_images_with_plain_names_are_independent(tmp_path, split):
    write_views(tmp_path / "set/train")
    write_views(tmp_path / "set/test", "{count}.png", range(50, 60), views=1)
    splits = split(tmp_path / "set")
    assert (splits.grouped_by, len({sample.group for sample in splits.test})) == ("names", 10)


def test_strips_are_searched_too(tmp_path, split):
    (tmp_path / "set").mkdir()
    for index in range(24):
        scene(index, (400 + 10 * index, 40)).save(tmp_path / f"set/{index}.png")
    assert split(tmp_path / "set").grouped_by == "content"


def test_names_that_only_look_like_groups_are_not_believed(tmp_path, split):
    (tmp_path / "set").mkdir()
    for index in range(100):
        scene(index, (48, 48)).save(tmp_path / f"set/{index // 5:03}_{index % 5}.png")
    assert split(tmp_path / "set").grouped_by == "content"


def test_a_few_kinds_of_picture_are_not_held_out_whole(tmp_path, split, listener):
    for number, kind in enumerate(["cat", "dog", "eel", "fox", "gnu", "hen"]):
        write_views(tmp_path / "set", kind + "_{view}.png", [number], views=10)
    assert split(tmp_path / "set").grouped_by == "content"


@pytest.mark.parametrize("rule", ["folder:2", "2", r"case(\d+)/", r"^(\d+)-", "pattern:^\\d+"])
def test_a_rule_holds_across_classes_and_however_the_images_look(tmp_path, split, rule):
    scenes = {}
    for index in range(120):
        patient, label = index // 6, "ab"[index % 2]
        path = tmp_path / f"set/{label}/case{patient}/series/{patient}-{index}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        scene(index, (48, 48)).save(path)
        scenes[path] = patient
    splits = split(tmp_path / "set", group_by=rule, train_blocks=1)
    assert (parted(splits, scenes), len(splits.calibration), len(splits.test)) == (set(), 12, 18)


def test_a_column_names_groups_and_clears_the_given_splits_of_them(tmp_path, split, listener):
    scenes = write_views(tmp_path / "set", "{count}.png", range(12))
    rows = [(p.name, f"P{n}", "test" if n > 9 or p.stem == "0" else "train") for p, n in scenes.items()]
    with (tmp_path / "set/table.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("file", "patient", "split"), *rows])
    splits = split(tmp_path / "set/table.csv", group_by="patient")
    assert (splits.grouped_by, parted(splits, scenes), len(splits.test)) == ("column", set(), 10)
    assert listener.warned("0.png", "training image's group")


def test_a_validation_split_of_the_same_scenes_does_not_calibrate(tmp_path, split, listener):
    for path in write_views(tmp_path / "set/train", views=6):
        if path.stem.endswith("5"):
            (tmp_path / "set/val").mkdir(exist_ok=True)
            shutil.move(path, tmp_path / "set/val")
    write_views(tmp_path / "set/test", scenes=[50])
    view(19, 9).save(tmp_path / "set/test/019_9.png")
    splits = split(tmp_path / "set")
    assert (len(splits.calibration), len(splits.test)) == (0, 6)
    assert listener.warned("20 items", "validation")
    assert listener.warned("1 test image")


def test_a_giant_group_trains_and_few_groups_get_a_warning(tmp_path, split, listener):
    write_views(tmp_path / "set", scenes=[0], views=60)
    write_views(tmp_path / "set", scenes=range(1, 4), views=8)
    for seed in range(4):
        splits = split(tmp_path / "set", group_by=r"^\d+", seed=seed)
        assert not any(sample.group_name == "000" for sample in splits.test)
    assert listener.warned("only 4 groups")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("patient", "No table"),
        ("^x(.)", "No training image"),
        ("(x", "not a regular"),
        ("folder:0", "no folder level"),
        ("folder", "one group"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(tmp_path, split, rule, message):
    write_views(tmp_path / "set", scenes=range(5))
    with pytest.raises(InputError, match=message):
        split(tmp_path / "set", group_by=rule)


def test_copies_join_their_groups_unless_they_are_everywhere():
    samples = [sample("a", group_name="1"), sample("b", group_name="1"), sample("c", group_name="2", original="b")]
    samples += [sample("d", group_name="2"), sample("e", group_name="3"), sample("f")]
    assert [each.group for each in join_groups(samples)] == list("aaaaef")
    assert [each.group for each in join_groups(samples, common={"b"})] == list("abbdef")


def test_one_long_scene_does_not_outvote_the_rest_in_calibration():
    samples = [sample(f"{group}-{index}", group_id=str(group)) for group in range(50) for index in range(4)]
    samples += [sample(f"long-{index}", group_id="long") for index in range(500)]
    counts = counts_in_calibration([*samples, replace(samples[0], digest="copy", original="0-0")])
    assert (sum(counts[:200]), sum(counts[200:-1]), counts[-1]) == (200, 8, False)


def test_blank_frames_reach_no_split_however_many_are_equal(tmp_path, split):
    for name, numbers in (("train", range(30)), ("test", range(30, 35))):
        (tmp_path / "set" / name).mkdir(parents=True)
        for number in numbers:
            view(number, 0).save(tmp_path / f"set/{name}/{number}.png")
        for number in range(5):
            Image.fromarray(np.zeros((48, 48), np.uint8)).save(tmp_path / f"set/{name}/dark{number}.png")
    splits = split(tmp_path / "set")
    assert (len(splits.train), len(splits.test), len(splits.blank)) == (30, 5, 10)
    assert split(tmp_path / "set", set_aside=False).blank == []
