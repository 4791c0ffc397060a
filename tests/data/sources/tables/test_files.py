import pytest

from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError


@pytest.mark.parametrize(
    ("cell", "file"),
    [
        ("a", "train_images/a.jpg"),
        ("a.1", "train/train/a.1.png"),
        ("A.JPG", "part_2/a.jpg"),
        ("/data/upload/1/47d61ee0-a.jpg", "media/47d61ee0-a.jpg"),
        ("/data/upload/1/47d61ee0-a.jpg", "originals/a.jpg"),
        ("/data/local-files/?d=mine/a%20b.jpg", "mine/a b.jpg"),
        ("s3://bucket/x/a.jpg?signature=1", "x/a.jpg"),
        ("C:\\Users\\me\\x\\a.jpg", "x/a.jpg"),
    ],
)
@pytest.mark.parametrize("table", ["t.csv", "labels/t.csv"])
def test_a_file_is_matched_by_the_end_of_its_path(cell, file, table, write, listed, listener):
    write([file, "other/b.jpg"], {table: f"image,label\n{cell},cat\n"})
    assert listed(table) == {file: "cat"}
    assert f"matched by name in set/{file.rpartition('/')[0]};" in listener.notes[0]


@pytest.mark.parametrize(("table", "folder"), [("labels.csv", "train"), ("test_labels.csv", "test")])
def test_pictures_numbered_alike_go_by_the_split(table, folder, write, listed):
    write(["train/1.png", "test/1.png", "test/2.png"], {table: "id,label\n1,cat\n"})
    assert listed(table) == {f"{folder}/1.png": "cat"}


def test_namesakes_are_refused_unless_one_folder_has_every_name(write, listed):
    write(["day/1.png", "day/2.png", "night/1.png"], {"one.csv": "id,label\n1,a", "both.csv": "id,label\n1,a\n2,b"})
    assert listed("both.csv") == {"day/1.png": "a", "day/2.png": "b"}
    with pytest.raises(InputError, match=r"day/1\.png or .*night/1\.png"):
        listed("one.csv")


def test_a_lost_file_is_not_replaced_by_its_namesake(write, listener):
    write(["cat/2.png", "dog/1.png"], {"t.csv": "path,label\n/old/cat/1.png,cat\n/old/cat/2.png,cat\n"})
    assert [entry.path.is_file() for entry in find_source("set/t.csv").read(listener)] == [False, True]


def test_a_table_without_its_pictures_says_where_it_looked(write, listed, tmp_path):
    write(["1.png"], {"t.csv": "id,image,choice\n1,/data/upload/1/a.png,cat\n"})
    with pytest.raises(InputError, match=f"no such file.*below {tmp_path / 'set'}"):
        listed("t.csv")
