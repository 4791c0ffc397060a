import pytest

from apexctl.errors import InputError

LABELS = {"a.png": "cat", "b.png": "dog", "c.png": "cat"}
STUDIO = "annotation_id,annotator,animal,created_at,id,image,lead_time"


def table(header, row):
    return header + "".join(
        "\n" + row.format(file=file, stem=file[0], label=label, number=int(label == "dog"), i=i)
        for i, (file, label) in enumerate(LABELS.items())
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,label", "{stem},{label}"),
        ("Plants of 2024\nid;label", "{stem};{label}"),
        ("image_id,label,source", "{file},{label},web{i}"),
        ("id,width,label", "{file},16{i},{label}"),
        ("id_code,diagnosis,site", "{stem},{label},x{i}"),
        ("Datei,Tier", "{file},{label}"),
        ("Tier,Datei", "{label},{stem}"),
        ("lesion_id,image_id,dx,age", "L{i},{stem},{label},4{i}"),
        ("Image,Id", "{file},{label}"),
        ("file,class_name,class_id", "{file},{label},{number}"),
        ("file,animal,source", "{file},{label},web"),
        (STUDIO, "{i},1,{label},2025-0{i},{i},{file},2.{i}"),
        ("", "{stem},{label}"),
        ("", "{file} {label}"),
    ],
)
def test_the_columns_are_found(header, row, write, listed, listener):
    write(LABELS, {"t.csv": table(header, row)})
    assert listed("t.csv") == LABELS
    assert not listener.warnings


def test_the_choice_is_printed(write, listed, listener):
    write(LABELS, {"t.csv": table("id,breed,use", "{stem},{label},train")})
    assert listed("t.csv")["b.png"] == ("dog", "train")
    assert listener.notes == [
        'Reading set/t.csv: files from "id", matched by name in set; labels from "breed"; splits from "use".'
    ]


@pytest.mark.parametrize(("first", "second"), [("animal", "camera"), ("class", "category")])
def test_rival_labels_are_listed_and_a_flag_picks(first, second, write, listed):
    write(LABELS, {"t.csv": table(f"file,{second},{first}", "{file},c{i},{label}")})
    with pytest.raises(InputError, match=rf'{second} \("c0"\), {first} \("cat"\).*--label-column'):
        listed("t.csv")
    assert listed("t.csv", label_column=first.upper()) == LABELS
    assert listed("t.csv", label_column="none") == dict.fromkeys(LABELS)
    with pytest.raises(InputError, match=f'no column "kind".*file, {second}, {first}'):
        listed("t.csv", label_column="kind")


def test_rival_paths_are_listed_and_a_flag_picks(write, listed):
    write(
        [*LABELS, *(f"old/{name}" for name in LABELS)], {"t.csv": table("pre,post,label", "old/{file},{file},{label}")}
    )
    with pytest.raises(InputError, match=r"pre .*post .*--path-column"):
        listed("t.csv")
    assert listed("t.csv", path_column="post") == LABELS


def test_one_hot_rows_need_exactly_one_class(write, listed, listener):
    rows = "filename, cat, target\na.png, 1, 0\nb.png, 0, 1\nc.png, 1, 0\n"
    write([*LABELS, "d.png", "e.png"], {"t.csv": rows, "u.csv": rows.replace("target", "dog") + "d.png,0,0\ne.png,1,1"})
    assert listed("t.csv") == LABELS | {"b.png": "target"}
    assert listed("u.csv") == LABELS
    assert listener.warned("no label", "line 5")
    assert listener.warned("more than one label", "line 6")


def test_captions_are_not_classes(write, listed, listener):
    names = [f"{i}.png" for i in range(12)]
    write(names, {"t.csv": "file_name,text\n" + "".join(f"{name},view {name[:-4]}\n" for name in names)})
    assert listed("t.csv") == dict.fromkeys(names)
    assert "no labels" in listener.notes[0]


def test_an_empty_label_column_has_no_stand_in(write, listed):
    write(LABELS, {"t.csv": table("file,label,camera", "{file},,{number}")})
    assert listed("t.csv") == dict.fromkeys(LABELS)
