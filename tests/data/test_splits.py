import shutil

import numpy as np
import pytest
from support.images import CLASSES, write_classes, write_images

from apexctl.data import pixel_cache
from apexctl.data.images.decode import Decoder
from apexctl.data.samples import subset
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.errors import InputError
from apexctl.recipe import Recipe


@pytest.fixture
def split(listener):
    return lambda folder, **settings: make_splits(
        find_source(folder), Recipe(**{"calibration_fraction": 0.2} | settings), listener
    )


def digests(splits):
    return [[sample.digest for sample in part] for part in (splits.train, splits.calibration, splits.test)]


@pytest.mark.parametrize("seed", range(4))
def test_splits_ignore_names_and_keep_copies_together(tmp_path, split, seed):
    root = write_classes(tmp_path / "set", 20)
    for path in list(root.glob("*/1*.png")):
        shutil.copy(path, path.with_stem(f"copy of {path.stem}"))
    before = digests(split(root, seed=seed))
    for index, path in enumerate(sorted(root.glob("*/*"), reverse=True)):
        path.rename(path.with_stem(f"renamed {index}"))

    assert digests(split(root, seed=seed)) == before != digests(split(root, seed=seed + 1))
    assert [len(set(part)) for part in before] == [39, 12, 9]
    assert len({digest for part in before for digest in part}) == 60


def test_a_cap_counts_training_images_and_left_out_classes_stay_apart(photos, split):
    splits = split(photos, per_class=10, leave_out=["bee"])
    assert splits.classes == ["ant", "cat"]
    assert np.bincount(splits.labels(splits.train)).tolist() == [10, 10]
    assert {sample.label for sample in splits.left_out} == {"bee"}
    assert split(photos, classes=["cat", "bee"]).classes == ["bee", "cat"]
    with pytest.raises(InputError, match='Did you mean "bee"'):
        split(photos, leave_out=["bees"])


def test_labels_keep_their_training_meaning(tmp_path, split, listener):
    write_classes(tmp_path / "set/train", 5)
    write_images(tmp_path / "set/test/cat", 2, 2, start=50)
    write_images(tmp_path / "set/test/aardvark", 7, 2)
    splits = split(tmp_path / "set")
    assert splits.labels(splits.test).tolist() == [CLASSES.index("cat")] * 2
    assert listener.warned("aardvark")


@pytest.mark.parametrize(("each", "calibrating"), [(7, 21), (2, 6 * 3)])
def test_a_validation_split_calibrates_if_it_is_large_enough(tmp_path, split, listener, each, calibrating):
    for name, count, start in (("train", 30, 0), ("val", each, 100), ("test", 1, 200)):
        write_classes(tmp_path / "set" / name, count, start=start)
    assert len(split(tmp_path / "set").calibration) == calibrating
    assert listener.warned("too small") == (each == 2)


def test_splits_under_unfamiliar_names_get_a_warning(tmp_path, split, listener):
    for name, start in (("learn", 0), ("check", 100)):
        write_classes(tmp_path / "set" / name, 2, start=start)
    split(tmp_path / "set")
    assert listener.warned("name them train, val and test")


def test_images_in_both_training_and_test_are_counted(tmp_path, split, listener):
    write_classes(tmp_path / "set/train", 5)
    write_classes(tmp_path / "set/test", 2, start=4)
    split(tmp_path / "set", calibration_fraction=0, near_copies=False)
    assert listener.warned("share 3 images")


def test_damaged_files_are_named_and_reach_no_split(tmp_path, split, listener):
    root = write_classes(tmp_path / "set", 5)
    clean = digests(split(root))
    (root / "ant/empty.png").touch()
    (root / "ant/cut.png").write_bytes((root / "ant/0.png").read_bytes()[:300])
    assert digests(split(root)) == clean
    assert listener.warned("1 item", "empty.png")
    assert listener.warned("1 item", "cut.png")


def test_a_smaller_subset_lies_within_a_larger_and_can_keep_class_shares(photos, split):
    train = split(photos).train
    assert set(subset(train, 5, seed=0)) < set(subset(train, 20, seed=0))
    assert sorted(sample.label for sample in subset(train, 6, seed=0, keep_shares=True)) == sorted(2 * CLASSES)


def test_large_sets_are_memory_mapped_with_the_same_pixels(photos, split, listener, monkeypatch):
    train = split(photos).train
    in_memory = pixel_cache.decode_all(train, Decoder(16), listener)
    monkeypatch.setattr(pixel_cache, "IN_MEMORY_BYTES", 1000)
    mapped = pixel_cache.decode_all(train, Decoder(16), listener)
    assert isinstance(mapped, np.memmap)
    np.testing.assert_array_equal(mapped, in_memory)
