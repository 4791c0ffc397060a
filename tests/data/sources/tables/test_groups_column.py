import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.images import encoded, picture

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError
from apexctl.progress import SILENT

FLAT = ["a.png", "b.png", "c.png", "d.png"]
PATIENTS = "path,Patient ID\na.png,p1\nb.png,p1\nc.png,p2\nd.png,\n"
GROUPS = ["p1", "p1", "p2", None]


def read(source, column="patient_id", **options):
    entries = find_source(source, ReadOptions(group_column=column, **options)).read(SILENT)
    return [entry.label for entry in entries], [entry.group for entry in entries]


@pytest.mark.parametrize("source", ["set", "set/patients.csv"])
def test_the_group_column_is_never_the_label(write, source):
    write(FLAT, {"patients.csv": PATIENTS})
    assert read(source) == ([None] * 4, GROUPS)
    with pytest.raises(InputError, match="both the labels and the groups"):
        read(source, label_column="Patient ID")
    with pytest.raises(InputError, match="--group-by one of: path, Patient ID"):
        read(source, "ward")


def test_groups_come_from_a_table_whatever_gives_the_labels(write):
    write(["x/a.png", "x/b.png", "y/c.png", "y/d.png"], {"patients.csv": PATIENTS})
    assert read("set") == (list("xxyy"), GROUPS)


def test_groups_and_labels_may_be_in_two_tables(write):
    write(FLAT, {"patients.csv": PATIENTS, "labels.csv": "path,label\na.png,x\nb.png,y\nc.png,x\nd.png,y\n"})
    assert read("set") == (list("xyxy"), GROUPS)


def test_a_folder_with_no_table_has_no_group_column(write):
    write(FLAT, {})
    with pytest.raises(InputError, match="No table in set"):
        read("set")


def test_groups_from_parquet():
    images = [encoded(picture(0, index, 4)) for index in range(3)]
    pq.write_table(pa.table({"image": images, "label": [7, 7, 8], "class": list("xyx")}), "t.parquet")
    assert read("t.parquet", "label") == (list("xyx"), ["7", "7", "8"])
    with pytest.raises(InputError, match='no column "ward"'):
        read("t.parquet", "ward")
