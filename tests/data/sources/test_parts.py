from pathlib import Path

import pytest
from support.images import encoded, picture

from apexctl.data.sources.lookup import find_source

IMAGES = ["test/crack/0.png", "test/crack/1.jpg", "test/crack/2.png", "test/good/0.png", "train/good/0.png"]
MASKS = ["ground_truth/crack/0_mask.png", "ground_truth/crack/1.bmp"]


def write(root, names):
    for name in names:
        Path(root, name).parent.mkdir(parents=True, exist_ok=True)
        Path(root, name).write_bytes(encoded(picture(0)))
    return find_source(root)


def test_one_product(tmp_path, listener):
    source = write("bottle", IMAGES + MASKS)
    first, second = (tmp_path / "bottle" / mask for mask in MASKS)
    assert [(e.label, e.split, bool(e.fault), e.mask) for e in source.read(listener)] == [
        ("crack", "test", True, (first,)),
        ("crack", "test", True, (second,)),
        ("crack", "test", True, ()),
        ("good", "test", False, ()),
        ("good", "train", False, ()),
    ]
    assert [entry.name for entry in source.read_pictures(listener)] == [f"bottle/{name}" for name in IMAGES]
    assert source.has_parts_layout()
    assert not listener.warnings


def test_several_products(listener):
    write("root/bottle", IMAGES[2:] + MASKS)
    write("root/screw", IMAGES[2:])
    assert [(entry.label, entry.split, bool(entry.fault)) for entry in find_source("root").read(listener)] == [
        row
        for name in ("bottle", "screw")
        for row in ((f"{name}/crack", "test", True), (name, "test", False), (name, "train", False))
    ]
    assert not find_source("root").has_parts_layout()


@pytest.mark.parametrize(
    ("names", "masked"),
    [
        (["train/good/0.png", "test/good/0.png", "test/bad/0.png"], False),
        (["train/0.png", "test/good/0.png", "test/bad/0.png"], False),
        (["x/train/ok/0.png", "x/test/ok/0.png", "x/test/bad/0.png", "x/ground_truth/bad/0.png"], True),
        (
            [
                "train/good/0.png",
                "test_public/good/0.png",
                "test_public/bad/0.png",
                "test_public/ground_truth/bad/0_mask.png",
            ],
            True,
        ),
    ],
)
def test_its_relatives(names, masked, listener):
    source = write("product", names)
    defect, good, trained = source.read(listener)
    assert (defect.label, defect.split, defect.fault, bool(defect.mask)) == ("bad", "test", "bad", masked)
    assert (good.label, good.fault, trained.split) == (trained.label, None, "train")
    assert source.has_parts_layout()


@pytest.mark.parametrize("trained", [["good", "other"], ["cat"]])
def test_an_extra_test_class_is_no_defect(trained, listener):
    source = write(
        "set", [f"{split}/{name}/0.png" for split in ("train", "test") for name in trained] + ["test/x/0.png"]
    )
    assert not any(entry.fault for entry in source.read(listener))
    assert not source.has_parts_layout()


def test_pictures_of_a_product_that_are_not_sorted_are_only_judged(listener):
    source = write("can", [*IMAGES, "test_private/0.png", "ground_truth_masks/0.png", "test/9.png", "logo.png"])
    assert [entry.name for entry in source.read(listener)] == [f"can/{name}" for name in IMAGES]
    assert listener.warned("4 items", "not sorted")
    assert len(source.read_pictures(listener)) == len(IMAGES) + 4


def test_a_kind_with_masks_is_never_the_good_one():
    assert not write(
        "set", ["train/NG/0.png", "test/NG/0.png", "test/OK/0.png", "ground_truth/NG/0.png"]
    ).has_parts_layout()
    assert write(
        "own", ["train/io/0.png", "test/io/0.png", "test/NG/0.png", "ground_truth/NG/0.png"]
    ).has_parts_layout()


@pytest.mark.parametrize(
    ("pictures", "masks"),
    [
        (["a.png", "b.jpg"], ["a_mask.png", "b_mask.png", "b_mask_1.png"]),
        (["crack/0.png", "good/0.png"], ["mask/crack/0.png"]),
        (["test/good/rgb/0.png", "train/good/rgb/0.png"], ["test/good/gt/0.png", "train/good/xyz/0.png"]),
        (["good/0.png"], ["Ground Truth/0.png"]),
        (["a.png", "b.png", "face.png", "face_mask.png"], []),
        (["mask/0.png", "no_mask/0.png"], []),
    ],
)
def test_masks_are_never_pictures_and_are_not_dropped_in_silence(pictures, masks, listener):
    assert [entry.name for entry in write("set", pictures + masks).read(listener)] == [f"set/{p}" for p in pictures]
    assert listener.warned("mask") == bool(masks)
