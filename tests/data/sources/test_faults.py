"""Which images are faulty, in the layouts that inspection data comes in."""

from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from support.images import encoded, part, picture, scene

from apexctl.data.sources.faults.deciding import MARKED
from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError
from apexctl.progress import SILENT


def save(name, image):
    Path("set", name).parent.mkdir(parents=True, exist_ok=True)
    image.save(Path("set", name))


def draw(name, marks=True):
    mask = Image.new("L", (32, 32))
    mask.paste(marks, (8, 8, 16, 16))
    save(name, mask)


def fill(*folders):
    for folder in folders:
        save(f"{folder}/0.png", picture(0))


def read(source="set", reporter=SILENT, **options):
    entries = find_source(source, ReadOptions(**options)).read(reporter)
    return {entry.name.removeprefix("set/"): entry for entry in entries}


def faulty_folders(**options):
    return {name.rpartition("/")[0] for name, entry in read(**options).items() if entry.fault}


@pytest.mark.parametrize(
    ("good", "faulty"),
    [
        ("good", "bad"),
        ("OK", "NG"),
        ("ok", "NOK"),
        ("ok", "ko"),
        ("OK", "not_OK"),
        ("i.O.", "n.i.O."),
        ("Gutteile", "Ausschuss"),
        ("conforme", "non-conforme"),
        ("buenas", "defectuosas"),
        ("良品", "不良品"),
        ("양품", "불량"),
        ("годные", "брак"),
        ("Pass", "Fail"),
        ("0_normal", "1_abnormal"),
        ("normal_dir normal_test_dir", "abnormal_dir"),
        ("ok_front", "def_front"),
        ("NODefect_images", "Defect_images"),
        ("Non-cracked", "Cracked"),
        ("defect-free", "defective"),
        ("MT_Free", "MT_Crack MT_Blowhole MT_Uneven"),
        ("good", "scratch dent glue_strip"),
        ("train_good test_good", "test_bad"),
        ("train/good test/good", "train/bad test/bad"),
        ("nut/ok bolt/ok", "nut/ng bolt/ng"),
        ("monday/OK", "monday/NG/burr tuesday/NG"),
        ("nut bolt", "nut_bad"),
        ("nut bolt", "rejects"),
        (".", "NG"),
        ("goodparts", "badparts"),
        ("clean", "dirty"),
        ("in_spec", "out_of_spec"),
    ],
)
def test_folder_names_tell_which_are_faulty(good, faulty):
    fill(*good.split(), *faulty.split())
    assert faulty_folders() == set(faulty.split())
    assert not faulty_folders(learn_faulty=True)


@pytest.mark.parametrize(
    "names",
    [
        "crazing inclusion scratches pitted_surface",
        "en ko ja",
        "usd nok eur",
        "ok peace fist",
        "mountain_pass black_hole golden_retriever",
        "pass hole shoot dribble tackle",
        "badger goods normal_faces",
        "defects/crack defects/dent",
        "free break serve",
        "healthy rust scab",
        "spiral elliptical irregular",
    ],
)
def test_ordinary_classes_are_not_taken_for_faulty(names):
    fill(*names.split())
    assert not faulty_folders()


@pytest.mark.parametrize(
    ("stems", "faulty"),
    [("ok_1 ok_2 ng_3", {"ng_3.png"}), ("cast_ok_1 cast_def_1", {"cast_def_1.png"}), ("bad_1 img_2", set())],
)
def test_file_names_tell_where_both_kinds_are_named(stems, faulty):
    for stem in stems.split():
        save(f"{stem}.png", picture(0))
    assert {name for name, entry in read().items() if entry.fault} == faulty


def test_a_fault_is_named_after_its_class_only_among_others():
    fill("nut/ok", "nut/ng", "bolt/ok", "bolt/ng")
    assert {entry.fault for entry in read().values()} == {None, "nut/ng", "bolt/ng"}
    assert {entry.fault for entry in read("set/nut").values()} == {None, "ng"}


@pytest.mark.parametrize("folders", ["OK ok_images NG", "day1/ok day1/ng day2/ok"])
def test_folders_that_only_say_good_or_count_the_days_are_one_class(folders):
    fill(*folders.split())
    assert len({entry.label for entry in read().values() if not entry.fault}) == 1


@pytest.mark.parametrize("source", ["set", "set/list.csv"])
@pytest.mark.parametrize(
    ("header", "good", "faulty", "label"),
    [
        ("label", "normal", "anomaly", "normal"),
        ("is_defective", "0", "1", None),
        ("Anomaly", "False", "True", None),
        ("passed", "yes", "no", None),
        ("defect_type", "", "short shot", None),
        ("is_defective", "0.00", "1E+00", None),
        ("Defekt", "FALSCH", "WAHR", None),
        ("defect", "NA", "flash", None),
        ("num_defects", "0", "2", None),
        ("label,Prüfergebnis", "nut,i.O.", "nut,n.i.O.", "nut"),
        ("label,QC result", "nut,OK", "nut,NOK", "nut"),
        ("product,defect", "nut,none", "nut,flash", "nut"),
        ("good,bad", "1,0", "0,1", "good"),
    ],
)
def test_a_tables_column_tells_which_are_faulty(source, header, good, faulty, label):
    for name in "abcd":
        save(f"{name}.png", picture(0))
    Path("set/list.csv").write_text(
        f"file,{header}\na.png,{good}\nb.png,{faulty}\nc.png,{good}\nd.png,{good}\n", "utf-8"
    )
    entries = read(source)
    assert [name for name, entry in entries.items() if entry.fault] == ["b.png"]
    assert entries["a.png"].label == label
    assert not any(entry.fault for entry in read(source, learn_faulty=True, label_column="none").values())


def test_a_doubtful_row_does_not_make_a_faulty_picture_good():
    for name in "abcd":
        save(f"{name}.png", picture(0))
    rows = ["file,split,passed", "a.png,train,yes", "b.png,train,no", "c.png,later,no", "d.png,train,?"]
    Path("set/list.csv").write_text("\n".join(rows))
    assert [entry.fault for entry in read().values()] == [None, "not passed", "not passed", "passed ?"]


def test_a_column_of_parquet_tells_too():
    images = [encoded(picture(0, index)) for index in range(3)]
    pq.write_table(pa.table({"image": images, "is_anomaly": [False, True, False]}), "t.parquet")
    assert [entry.fault for entry in read("t.parquet").values()] == [None, "is_anomaly", None]


@pytest.mark.parametrize("source", ["set", "set/split_csv/1cls.csv"])
def test_visas_layout(source):
    rows = [("train", "normal", "Normal/0"), ("test", "normal", "Normal/1"), ("test", "anomaly", "Anomaly/0")]
    tables = {"split_csv/1cls.csv": "object,split,label,image,mask\n", "pcb/image_anno.csv": "image,label,mask\n"}
    tables["split_csv/2cls_highshot.csv"] = tables["split_csv/1cls.csv"]
    draw(mask := "pcb/Data/Masks/Anomaly/0.png")
    for split, label, name in rows:
        save(image := f"pcb/Data/Images/{name}.JPG", picture(0))
        own = mask if label == "anomaly" else ""
        tables["split_csv/1cls.csv"] += f"pcb,{split},{label},{image},{own}\n"
        tables["split_csv/2cls_highshot.csv"] += f"pcb,train,{label},{image},{own}\n"
        tables["pcb/image_anno.csv"] += f"{image},{'melt' if own else label},{own}\n"
    Path("set/split_csv").mkdir()
    for name, text in tables.items():
        Path("set", name).write_text(text)
    found = Counter((e.split, bool(e.fault), tuple(m.resolve() for m in e.mask)) for e in read(source).values())
    assert found == Counter([("train", False, ()), ("test", False, ()), ("test", True, (Path("set", mask).resolve(),))])


LAYOUTS = {
    "KolektorSDD": ("kos0{n}/Part0.jpg", "kos0{n}/Part0_label.bmp", True),
    "KolektorSDD2": ("train/1000{n}.png", "train/1000{n}_GT.png", True),
    "DAGM": ("Train/000{n}.PNG", "Train/Label/000{n}_label.PNG", False),
    "another suffix": ("Imgs/exp{n}.jpg", "Imgs/exp{n}.png", True),
    "a prefix": ("img_{n}.png", "mask_{n}.png", False),
    "a double suffix": ("{n}.jpg", "{n}.jpg.mask.png", True),
    "images and masks": ("images/{n}.jpg", "masks/{n}.png", True),
    "only some masks": ("images/{n}.jpg", "Mask_images/{n}_mask1.png", False),
    "folders by split": ("train_images/{n}.jpg", "train_masks/{n}.png", True),
    "mirrored folders": ("images/lot{n}/0.jpg", "annotations/lot{n}/0.png", True),
    "a folder for each": ("images/{n}.jpg", "ground_truth/{n}/000.png", False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_picture_whose_mask_marks_something_is_faulty(layout):
    image, mask, with_blanks = LAYOUTS[layout]
    for n in range(5):
        save(image.format(n=n), picture(0, n))
        if n == 3 or with_blanks:
            draw(mask.format(n=n), marks=int(n == 3))
    entries, names = read(), [image.format(n=n) for n in range(5)]
    assert {name: entry.fault for name, entry in entries.items()} == dict.fromkeys(names) | {names[3]: MARKED}
    assert entries[names[3]].mask == (Path("set", mask.format(n=3)).resolve(),)
    assert [entry.name for entry in find_source("set").read_pictures(SILENT)] == [f"set/{name}" for name in names]


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("photos/{}.jpg", "outlines/{}.png"),
        ("{}.png", "{}_pixels0.png"),
        ("left/a_{}_left8bit.png", "fine/a_{}_fine_ids.png"),
        ("item{}/shot.png", "item{}/mask.png"),
    ],
)
def test_a_mask_is_known_by_its_looks_under_any_name(image, mask):
    for n in range(4):
        save(image.format(n), part(n, (32, 32)))
        draw(mask.format(n), marks=int(n == 3))
    faults = {name: entry.fault for name, entry in read().items()}
    assert faults == {image.format(n): MARKED if n == 3 else None for n in range(4)}
    assert len(find_source("set").read_pictures(SILENT)) == 8


@pytest.mark.parametrize(
    ("other", "marks"),
    [(part(0, (48, 32)), 255), (Image.new("RGB", (32, 32), "red"), 255), (part(0, (32, 32)), 0)],
    ids=["of another size", "beside drawings", "black frames"],
)
def test_drawings_that_are_numbered_like_another_class_stay_pictures(other, marks):
    for n in range(3):
        save(f"first/{n}.png", other)
        draw(f"second/{n}.png", marks)
    assert Counter(entry.label for entry in read().values()) == {"first": 3, "second": 3}


def test_masks_go_with_the_faulty_ones_of_pictures_that_are_numbered_alike():
    fill("normal_dir", "abnormal_dir")
    draw("mask_dir/0.png")
    assert {name: len(entry.mask) for name, entry in read().items()} == {"abnormal_dir/0.png": 1, "normal_dir/0.png": 0}


@pytest.mark.parametrize(
    ("folders", "count"),
    [(["SegmentationClass", "SegmentationObject"], 2), (["masks"], 5), (["annotations/trimaps"], 4)],
)
def test_masks_that_outline_objects_make_nothing_faulty(folders, count, listener):
    for n in range(5):
        save(f"JPEGImages/{n}.jpg", picture(0, n))
        for folder in folders if n < count else []:
            draw(f"{folder}/{n}.png", 128)
    assert [entry.fault for entry in read(reporter=listener).values()] == [None] * 5
    assert listener.warned("outline objects")


def test_a_mask_that_cannot_be_read_is_not_taken_for_blank():
    save("0.png", picture(0))
    Path("set/0_mask.png").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"0_mask\.png says whether set/0\.png is faulty"):
        read()


@pytest.mark.parametrize("name", ["labels/{}.png", "masks/other{}.png", "images/{}_mask.png", "images/{}.bmp"])
def test_a_photo_in_a_masks_place_is_judged(name):
    for n in range(2):
        save(f"images/{n}.png", part(n))
        save(name.format(n), scene(n))
    assert len(find_source("set").read_pictures(SILENT)) == 4


def test_photos_of_labels_and_of_masks_are_classes():
    for folder, stem in (("images", "a"), ("labels", "b"), ("with_mask", "a")):
        save(f"{folder}/{stem}.png", picture(0))
    assert [entry.label for entry in read().values()] == ["images", "labels", "with_mask"]
