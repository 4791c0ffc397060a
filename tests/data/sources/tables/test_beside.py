import shutil

import pytest

from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError

FILED = {"cat/a.png": "cat", "cat/b.png": "cat", "dog/c.png": "dog", "dog/d.png": "dog"}


def table(paths, labels, column="label"):
    return f"file_name,{column}\n" + "".join(f"{path},{label}\n" for path, label in zip(paths, labels, strict=True))


@pytest.mark.parametrize("name", ["metadata.csv", "anything.csv"])
@pytest.mark.parametrize(
    "folders", [("", ""), ("images/", "images/"), ("part_0/", "part_1/"), ("x_part1/", "x_part2/")]
)
def test_a_table_labels_pictures_that_have_no_class_folder(name, folders, write, listed, listener):
    files = [f"{folders[0]}a.png", f"{folders[1]}b.png"]
    splits = ("train", "test")
    write([f"{s}/{file}" for s in splits for file in files], {f"{s}/{name}": table(files, "xy") for s in splits})
    assert listed() == {f"{s}/{file}": (label, s) for s in splits for file, label in zip(files, "xy", strict=True)}
    assert not listener.warnings


def test_the_root_of_a_competition(write, listed, listener, empty_cache):
    tables = {
        "train.csv": "id,sex,target\n1,f,cat\n2,m,dog\n3,m,dog\n",
        "test.csv": "id,sex\n1,m\n2,f\n",
        "sample_submission.csv": "id,target\n1,cat\n2,cat\n",
    }
    write([f"{split}_images/{i}.png" for split in ("train", "test") for i in (1, 2)], tables)
    labels = [(None, "test"), (None, "test"), ("cat", "train"), ("dog", "train")]
    assert list(listed().values()) == labels
    assert listener.warned("no such file", "train.csv line 4")
    archive = shutil.make_archive("download", "zip", "set")
    assert [(entry.label, entry.split) for entry in find_source(archive).read(listener)] == labels


def test_tables_named_after_splits_give_them(write, listed):
    write(["images/a.png", "images/b.png"], {"train.txt": "a.png 0", "val.txt": "b.png 1"})
    assert listed() == {"images/a.png": ("0", "train"), "images/b.png": ("1", "validation")}


def test_tables_that_contradict_each_other_are_refused(write, listed):
    write(["a.png"], {"old.csv": table(["a.png"], "x"), "new.csv": table(["a.png"], "y")})
    with pytest.raises(InputError, match=r"set/new\.csv and set/old\.csv"):
        listed()


def test_class_folders_keep_their_names_beside_a_table_that_agrees(write, listed):
    tables = {"train.csv": table([f"train/{file}" for file in FILED], "0011"), "test.csv": table(["test/e.png"], "1")}
    write([*(f"train/{file}" for file in FILED), "test/e.png"], tables)
    assert listed() == {f"train/{file}": (label, "train") for file, label in FILED.items()} | {
        "test/e.png": ("dog", "test")
    }


def test_class_folders_and_a_table_that_disagrees(write, listed, listener, tmp_path):
    write(FILED, {"t.csv": table(FILED, "xyxy")})
    with pytest.raises(InputError, match="differ from the folder names for 2 pictures"):
        listed()
    assert [entry.label for entry in find_source("set").read_held_out(listener)] == list(FILED.values())
    assert listed(label_column="none") == FILED
    assert list(listed(label_column="label").values()) == list("xyxy")
    (tmp_path / "set/t.csv").rename(tmp_path / "set/metadata.csv")
    assert list(listed().values()) == list("xyxy")


def test_a_table_of_other_details_leaves_class_folders_alone(write, listed, listener):
    write(FILED, {"t.csv": table(FILED, "xyxy", "photographer")})
    assert listed() == FILED
    assert listener.warned("t.csv", "The folders decide")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.csv", "id,label\n7,cat\n8,dog\n", "no such file"),
        ("t.csv", "file,kind,coat\na.png,x,1a\nb.png,y,2a\n", "several columns"),
        ("labels.xlsx", "", "Save it as CSV"),
    ],
)
def test_labels_that_cannot_be_read_do_not_pass_for_none(name, text, message, write, listed, listener):
    write(["a.png", "b.png"], {name: text})
    with pytest.raises(InputError, match=message):
        listed()
    assert listed(label_column="none") == {"a.png": None, "b.png": None}
    assert len(find_source("set").read_pictures(listener)) == 2


def test_one_split_with_garbled_labels_stops_the_whole(write, listed, tmp_path):
    write(["train/a.png", "test/a.png"], {"test/metadata.csv": table(["a.png"], "x")})
    (tmp_path / "set/train/metadata.csv").write_bytes(table(["a.png"], ["кошка"]).encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        listed()


def test_a_file_that_gave_no_labels_is_pointed_out(write, listed, listener):
    write(["a.png"], {"coco.json": '{"images": [], "annotations": []}', "out.csv": "path,class,p_value\na.png,x,1"})
    assert listed() == {"a.png": None}
    assert listener.warned("No labels were found", "coco.json")


def test_predict_gets_the_pictures_that_a_table_leaves_out(write, listener):
    write(["a.png", "b.png"], {"metadata.csv": table(["a.png"], "x")})
    assert [entry.name for entry in find_source("set").read_pictures(listener)] == ["set/a.png", "set/b.png"]


def test_a_flat_training_folder_with_a_table_is_not_taken_for_good_parts(write, listed):
    files = ["train/a.png", "train/b.png"]
    write([*files, "test/normal/c.png", "test/ill/d.png"], {"train.csv": table(files, ["normal", "ill"])})
    with pytest.raises(InputError, match="differ from the folder names"):
        listed()
