import os
import shutil
import unicodedata

import pytest
from support.images import CLASSES, encoded, picture, write_classes, write_images

from apexctl.data.sources.listing import class_name
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError

CLEAN = sorted((name, None) for name in CLASSES for _ in range(2))


def found(folder, listener):
    return sorted((entry.label, entry.split) for entry in find_source(folder).read(listener))


@pytest.fixture
def root(tmp_path):
    return write_classes(tmp_path / "photos", 2)


@pytest.mark.parametrize(
    "clutter",
    [
        ".ipynb_checkpoints/a.png",
        "ant/.ipynb_checkpoints/0-checkpoint.png",
        "__MACOSX/ant/._0.png",
        "ant/._a.jpg",
        ".DS_Store",
        "ant/Thumbs.db",
        "ant/desktop.ini",
        "ant/@eaDir/0.png/SYNOPHOTO_THUMB_M.jpg",
        "$RECYCLE.BIN/S-1-5/a.png",
        "System Volume Information/a.png",
        "#recycle/a.png",
        ".Trash-1000/files/a.png",
        "lost+found/a.png",
    ],
)
def test_what_systems_leave_behind_is_passed_over_in_silence(root, clutter, listener):
    (root / clutter).parent.mkdir(parents=True, exist_ok=True)
    (root / clutter).write_bytes(encoded(picture(0)))
    assert found(root, listener) == CLEAN
    assert not listener.warnings


@pytest.mark.parametrize(
    "name", ["notes.txt", "0.xml", "0.json", "0.png.xmp", "0.THM", "0.png~", "0.CR2", "0.png.part"]
)
def test_sidecars_and_backups_are_named_and_passed_over(root, name, listener):
    (root / "ant" / name).write_bytes(encoded(picture(0)))
    assert found(root, listener) == CLEAN
    assert listener.warned(name)


def test_an_empty_class_and_a_pipe_are_reported(root, listener):
    (root / "dog").mkdir()
    os.mkfifo(root / "ant" / "pipe.jpg")
    assert found(root, listener) == CLEAN
    assert listener.warned("dog", "no images")
    assert listener.warned("pipe.jpg")


def test_wrappers_nesting_and_links_change_nothing(root, tmp_path, listener):
    (root / "ant/2024/may").mkdir(parents=True)
    shutil.move(root / "ant/0.png", root / "ant/2024/may")
    (root / "bee").rename(tmp_path / "elsewhere")
    (root / "bee").symlink_to(tmp_path / "elsewhere")
    (root / "cat/loop").symlink_to(root)
    (root / "cat/up").symlink_to(tmp_path)
    (tmp_path / "outer").mkdir()
    shutil.move(root, tmp_path / "outer")
    assert found(tmp_path / "outer", listener) == CLEAN


@pytest.mark.parametrize(
    ("train", "other", "split"),
    [
        ("Train", "Valid", "validation"),
        ("train", "val", "validation"),
        ("training", "validation", "validation"),
        ("train/train", "test/test", "test"),
        ("seg_train/seg_train", "seg_test/seg_test", "test"),
        ("train2017", "val2017", "validation"),
        ("train", "test1", "test"),
        ("PetsTrain", "PetsTest", "test"),
        ("wrapper/training_set", "wrapper/TEST", "test"),
    ],
)
def test_split_folders_under_their_usual_names(tmp_path, train, other, split, listener):
    for folder in (train, other):
        write_classes(tmp_path / "set" / folder, 1)
    assert found(tmp_path / "set", listener) == sorted((name, part) for name in CLASSES for part in ("train", split))


def test_a_class_may_be_called_train(tmp_path, listener):
    root = write_classes(tmp_path / "vehicles", 1, ["bus", "car", "train"])
    assert found(root, listener) == [("bus", None), ("car", None), ("train", None)]


def test_odd_file_names_are_read(tmp_path, listener):
    names = ["A.JPG", "b.jpeg", "really a png.jpg", "café [1].png", "猫.png", "no-suffix"]
    (tmp_path / "flat").mkdir()
    for name in names:
        (tmp_path / "flat" / name).write_bytes(encoded(picture(0)))
    assert sorted(entry.name for entry in find_source("flat").read(listener)) == sorted(f"flat/{n}" for n in names)


def test_composed_and_decomposed_accents_are_one_class(tmp_path, listener):
    for split, form in (("train", "NFC"), ("test", "NFD")):
        write_images(tmp_path / "set" / split / unicodedata.normalize(form, "café"), 0, 1)
    assert found(tmp_path / "set", listener) == [("café", "test"), ("café", "train")]


@pytest.mark.parametrize(
    "spelling",
    [
        *(f"sea{space}lion" for space in ("\u00a0", "\u202f", "\u3000", "\u2009", "  ", "\u3164", " \u200b")),
        *(f"sea li{unseen}on" for unseen in ("\u200b", "\u00ad", "\u2060", "\u200d", "\ufe0f")),
        "\u200esea lion\u00a0",
    ],
    ids=ascii,
)
def test_names_that_print_alike_are_one_class(tmp_path, spelling, listener):
    write_images(tmp_path / "set/train/sea lion", 0, 1)
    write_images(tmp_path / "set/test\u200b" / spelling, 0, 1)
    assert found("set", listener) == [("sea lion", "test"), ("sea lion", "train")]
    rows = f"path,label\nset/train/sea lion/0.png,sea lion\nset/train/sea lion/0.png,{spelling}\n"
    (tmp_path / "labels.csv").write_text(rows, encoding="utf-8")
    assert found("labels.csv", listener) == [("sea lion", None)] * 2


def test_a_joiner_that_shows_is_kept():
    persian = "\u06a9\u062a\u0627\u0628\u200c\u0647\u0627"
    assert class_name(persian) == persian


def judged(folder, listener):
    return {entry.path.resolve() for entry in find_source(folder).read_pictures(listener)}


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_link_into_a_folder_does_not_hide_the_rest_of_it(tmp_path, names, listener):
    write_classes(tmp_path / "nas", 2, ["day1", "day2"])
    (tmp_path / "inbox").mkdir()
    for name, target in zip(names, ("nas/day1", "nas"), strict=True):
        (tmp_path / "inbox" / name).symlink_to(tmp_path / target)
    assert len(find_source("inbox").read(listener)) == 4
    assert judged("inbox", listener) == set(tmp_path.glob("nas/*/*"))


def test_a_link_that_leads_above_the_source_is_named(root, tmp_path, listener):
    (root / "up").symlink_to(tmp_path)
    assert found(root, listener) == CLEAN
    assert listener.warned("photos/up", "above")


@pytest.mark.parametrize("name", [".apexctl.lock", "k.safetensors", "run.json"])
def test_a_stray_file_does_not_make_a_run_of_a_class(root, name, listener):
    (root / "ant" / name).write_text('{"format": "csv"}')
    assert found(root, listener) == CLEAN


def test_a_run_is_no_class_but_pictures_in_it_are_judged(root, listener):
    for name in ("finished", "starting"):
        (root / name).mkdir()
    (root / "starting/.apexctl.lock").touch()
    (root / "finished/run.json").write_text('{"format": 2, "recipe": {}, "dataset": "photos"}')
    assert found(root, listener) == CLEAN
    assert not listener.warnings
    write_images(root / "finished", 0, 1)
    assert found(root, listener) == CLEAN
    assert listener.warned("photos/finished", "a run folder")
    assert root / "finished/0.png" in judged(root, listener)


def test_a_missing_or_imageless_source_is_refused(tmp_path, listener):
    with pytest.raises(InputError, match='Did you mean "cifar100"'):
        find_source("cifar-100")
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/a.pdf").write_text("x")
    with pytest.raises(InputError, match=r"holds no images, only docs/a\.pdf"):
        find_source("docs").read(listener)


@pytest.mark.parametrize(
    "names", [["freight_train", "test_tube"], ["test1", "test2"], ["mask", "no_mask"], ["bus", "mask", "train"]]
)
def test_classes_that_only_sound_like_splits_or_masks(tmp_path, names, listener):
    assert found(write_classes(tmp_path / "set", 1, names), listener) == [(name, None) for name in names]


@pytest.mark.parametrize("layout", ["{name}/{split}", "{name}_{split}"])
def test_splits_below_or_within_a_class_name_are_splits(tmp_path, layout, listener):
    places = [(name, split) for name in CLASSES for split in ("test", "train")]
    for name, split in places:
        write_images(tmp_path / "set" / layout.format(name=name, split=split), 0, 1)
    assert found(tmp_path / "set", listener) == places


def test_masks_beside_images_are_left_out(tmp_path, listener):
    write_classes(tmp_path / "set/ant", 1, ["images", "masks"])
    assert [entry.name for entry in find_source("set").read(listener)] == ["set/ant/images/0.png"]
    assert listener.warned("masks", "set/ant/masks")


def test_a_dead_link_to_a_class_is_called_so(root, listener):
    (root / "dog").symlink_to(root / "unmounted")
    assert found(root, listener) == CLEAN
    assert listener.warned("dog", "a link to something that is missing")


def test_predict_lists_pictures_that_cannot_be_decoded(tmp_path, listener):
    inbox = write_images(tmp_path / "inbox", 0, 1)
    pictures = ["a.dcm", "b.CR2", "c.psd", "d.svg", "e.nii.gz"]
    for name in (*pictures, "0.txt", "0.json", "0.png.xmp"):
        (inbox / name).write_text("x")
    (inbox / "f.nef").symlink_to("gone")
    assert [entry.path.name for entry in find_source(inbox).read_pictures(listener)] == ["0.png", *pictures, "f.nef"]
