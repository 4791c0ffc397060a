"""Folders as people really have them, each of which could give a wrong detector without a word."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps
from support.images import CLASSES, STRANGE, brighter, frame, noisy, picture, scene, write_classes, write_images
from support.running import answer, cli, refusal


def photo(label, index):
    """A class's colours under detail that is the picture's own."""
    return Image.blend(picture(label, index).resize((120, 90)), scene(1000 * label + index), 0.5)


def write_copies(folder, indices, copies):
    for label, name in enumerate(CLASSES[:2]):
        (folder / name).mkdir(parents=True)
        for index in indices:
            for number, image in enumerate(copies(photo(label, index))):
                image.save(folder / name / f"{index}-{number}.jpg", quality=90)
    return folder


def stored_splits():
    return json.loads(Path("apex-run/splits.json").read_text())


COPIES = {
    "brightened": lambda image: [brighter(image, factor) for factor in (0.97, 1, 1.03)],
    "burst": lambda image: [frame(image, np.random.default_rng(seed)) for seed in range(3)],
}


@pytest.mark.parametrize("kind", COPIES)
def test_near_copies_stay_in_one_split_count_once_and_keep_the_rate(tmp_path, frozen, kind):
    result = cli("train", "--dataset", write_copies(tmp_path / "set", range(30), COPIES[kind]), "--recipe", frozen)
    assert "180 images show only 60 pictures" in result.stderr
    places = defaultdict(set)
    for split, rows in stored_splits().items():
        for path, *_ in rows:
            places[path.rpartition("-")[0]].add(split)
    assert sorted(map(len, places.values())) == [1] * 60
    assert answer("train")["calibration_images"] == sum(place == {"train"} for place in places.values())

    fresh = write_copies(tmp_path / "fresh", range(100, 150), lambda image: COPIES[kind](image)[:1])
    assert sum(row["verdict"] == "ood" for row in answer("predict", fresh)["predictions"]) <= 12


def test_copies_of_training_images_neither_calibrate_nor_test(tmp_path, frozen):
    write_copies(tmp_path / "set/train", range(15), lambda image: [image])
    for split, indices in (("val", range(10, 25)), ("test", [0, 1, 50])):
        write_copies(tmp_path / "set" / split, indices, lambda image: [image.resize((96, 72))])
    result = cli("train", "--dataset", "set", "--recipe", frozen)
    assert "Skipped 10 items (in the validation split, but a copy of a training image)" in result.stderr
    assert "Skipped 4 items (in the test split, but a copy of a training image)" in result.stderr
    assert [len(stored_splits()[split]) for split in ("train", "calibration", "test")] == [30, 20, 2]

    assert answer("calibrate", write_copies(tmp_path / "fresh", [3, *range(60, 70)], COPIES["burst"]))["images"] == 20


def test_a_benchmarks_official_splits_keep_their_near_copies(data_root, frozen):
    write_copies(data_root / "cifar10/train", range(6), COPIES["brightened"])
    write_copies(data_root / "cifar10/test", range(2), lambda image: [image.resize((96, 72))])
    assert "Near-copies" not in cli("select-k", "--dataset", "cifar10", "--recipe", frozen).stderr
    assert [len(stored_splits()[split]) for split in ("train", "test")] == [36, 4]


def wide(label, index, outer=None):
    image = Image.new("RGB", (96, 32))
    for third, pattern in enumerate((outer or label, label, outer or label)):
        image.paste(picture(pattern, 3 * index + third), (32 * third, 0))
    image.paste(picture(label, 3 * index + 1).resize((44, 32)), (26, 0))
    return image


@pytest.mark.parametrize("framing", ["whole", "centre"])
def test_the_whole_frame_is_judged_and_a_run_that_crops_says_so(tmp_path, frozen, framing):
    for label, name in enumerate(CLASSES[:2]):
        (tmp_path / "set" / name).mkdir(parents=True)
        for index in range(15):
            wide(label, index).save(tmp_path / "set" / name / f"{index}.png")
    flags = ["--set", "frame=centre"] if framing == "centre" else []
    assert ("only the centre square" in cli("train", "--dataset", "set", "--recipe", frozen, *flags).stderr) == bool(
        flags
    )
    wide(0, 50).save("plain.png")
    wide(0, 50, outer=STRANGE).save("tampered.png")
    plain, tampered = answer("predict", "plain.png", "tampered.png")["predictions"]
    if framing == "whole":
        assert (plain["verdict"], tampered["verdict"]) == ("id", "ood")
    else:
        assert tampered["score"] == pytest.approx(plain["score"])


def test_tiny_classes_are_named(tmp_path, frozen):
    for pattern, (name, count) in enumerate(zip(CLASSES, (40, 3, 1), strict=True)):
        write_images(tmp_path / "set" / name, pattern, count)
    shown = cli("select-k", "--dataset", "set", "--recipe", frozen).stderr
    assert 'very few distinct training images: "bee" (3), "cat" (1).' in shown


def test_a_product_trains_on_its_good_training_parts_alone(tmp_path, frozen):
    for folder, pattern, count, start in (
        ("train/good", 0, 25, 0),
        ("test/good", 0, 4, 100),
        ("test/crack", STRANGE, 5, 0),
        ("ground_truth/crack", 7, 5, 0),
    ):
        write_images(tmp_path / "set/nut" / folder, pattern, count, start)
    cli("train", "--dataset", "set", "--recipe", frozen)
    folders = {split: {Path(row[0]).parent.parts[-2:] for row in rows} for split, rows in stored_splits().items()}
    assert (folders["train"], folders["test"]) == ({("train", "good")}, {("test", "good")})
    assert "Flagged 5 of 5" in cli("predict", "set/nut/test/crack").stderr


def test_flags_settle_a_doubtful_table_and_the_run_remembers_them(tmp_path, frozen):
    names = {"ant": "муравей", "bee": "пчела"}
    files = sorted(write_classes(tmp_path / "images", 12, list(names)).glob("*/*"))
    rows = [f"{path},{names[path.parent.name]},{'xy'[index % 2]}" for index, path in enumerate(files)]
    Path("labels.csv").write_text("\n".join(["file,kind,site", *rows]), encoding="cp1251")
    train = ["train", "--dataset", "labels.csv", "--recipe", frozen]
    assert "--encoding" in refusal(*train, "--label-column", "kind")
    assert "--label-column" in refusal(*train, "--encoding", "cp1251")
    cli(*train, "--encoding", "cp1251", "--label-column", "kind")
    assert "already trained" in cli("train").stderr
    assert [row["class"] for row in answer("quality")["classes"]] == list(names.values())


def idle(index):
    """The one view that a camera sees most of the time."""
    return noisy(photo(STRANGE, 0), np.random.default_rng(index))


@pytest.mark.parametrize("seed", range(3))
def test_the_commonest_picture_is_always_learnt_but_not_from_all_its_copies(frozen, seed):
    known = [*(photo(0, index) for index in range(60)), *map(idle, range(40))]
    for folder, images in {"set": known, "new": map(idle, range(50, 60))}.items():
        Path(folder).mkdir()
        for index, image in enumerate(images):
            image.save(f"{folder}/{index}.png")
    trained = answer("train", "--dataset", "set", "--recipe", frozen, "--seed", seed)
    assert trained["images"] == {"train": 51 + 12, "calibration": 0, "test": 9, "left_out": 0}
    assert {row["verdict"] for row in answer("predict", "new")["predictions"]} == {"id"}


def test_many_copies_of_every_picture_are_learnt_as_three(frozen):
    write_copies(Path("set"), range(8), lambda image: [brighter(image, 0.8 + step / 30) for step in range(10)])
    trained = answer("train", "--dataset", "set", "--recipe", frozen)
    assert (trained["images"]["train"], trained["images"]["test"], trained["calibration_images"]) == (42, 20, 14)


def test_copies_of_training_images_that_have_moved_do_not_calibrate(frozen):
    cli("train", "--dataset", write_copies(Path("set"), range(15), lambda image: [image]), "--recipe", frozen)
    Path("set").rename("moved")
    write_copies(Path("fresh"), range(30), lambda image: [brighter(image, 1.1)])
    assert answer("calibrate", "fresh")["images"] == 30


def test_classes_that_differ_by_a_flip_are_calibrated(frozen):
    for name, turn in {"upright": lambda image: image, "flipped": ImageOps.flip}.items():
        Path("set", name).mkdir(parents=True)
        for index in range(30):
            turn(photo(0, index)).save(f"set/{name}/{index}.png")
    result = cli("train", "--dataset", "set", "--recipe", frozen, "--set", "test_fraction=0", "--json")
    assert json.loads(result.stdout)["calibration_images"] == 30
    assert "near_copies=false" in result.stderr


def test_deep_images_that_are_read_at_different_depths_are_pointed_out(frozen):
    Path("set").mkdir()
    for index in range(24):
        values = np.asarray(photo(0, index).convert("L"), float)
        Image.fromarray((values / values.max() * (1000 if index < 20 else 1400)).astype(np.uint16)).save(
            f"set/{index}.png"
        )
    said = cli("select-k", "--dataset", "set", "--recipe", frozen, "--set", "test_fraction=0").stderr
    assert "20 as 10 bits, 4 as 12 bits" in " ".join(said.split())


def test_a_link_to_a_folder_that_is_gone_fails_a_check(run, photos):
    Path("incoming").mkdir()
    Path("incoming/camera").symlink_to("/no/such/share")
    Path("incoming/0.png").write_bytes((photos / "ant/0.png").read_bytes())
    rows = json.loads(cli("predict", "incoming", "--check", "--json", status=1).stdout)["predictions"]
    assert [row["verdict"] == "error" for row in rows] == [False, True]
