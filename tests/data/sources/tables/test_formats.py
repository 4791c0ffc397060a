import json

import pyarrow as pa
import pytest
from pyarrow import parquet
from support.images import encoded, picture

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError

LABELS = {"images/a.png": "cat", "images/b.png": "dog"}
CHOSEN = {"a.png": ["cat"], "b.png": ["dog"], "c.png": ["cat", "dog"]}


def task(file, choices):
    return {"data": {"image": file}, "annotations": [{"result": [{"from_name": "pet", "value": {"choices": choices}}]}]}


def tagged(file, choices):
    return f'<image name="{file}">' + "".join(f'<tag label="{label}"/>' for label in choices) + "</image>"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.jsonl", "\n".join(json.dumps({"file_name": file, "labels": c}) for file, c in CHOSEN.items())),
        ("t.json", json.dumps([{"image": file, "choice": {"choices": c}} for file, c in CHOSEN.items()])),
        ("t.json", json.dumps([task(*item) for item in CHOSEN.items()], indent=1)),
        ("t.json", json.dumps(CHOSEN)),
        ("t.csv", 'image,choice\na.png,cat\nb.png,dog\nc.png,"{""choices"": [""cat"", ""dog""]}"'),
        ("annotations.xml", f"<annotations>{''.join(tagged(*item) for item in CHOSEN.items())}</annotations>"),
    ],
)
def test_the_exports_of_labelling_tools(name, text, write, listed, listener):
    write([*LABELS, "images/c.png"], {name: text})
    assert listed(name) == LABELS
    assert listener.warned("more than one label", "c.png")
    assert listed() == LABELS | {"images/c.png": None}


def test_a_damaged_line_is_named(write, listed):
    write(["a.png"], {"metadata.jsonl": '{"file_name": "a.png", "label": 1}\n{"file_na'})
    with pytest.raises(InputError, match="line 2 is not JSON"):
        listed()


def test_metadata_may_be_parquet(write, listed):
    write(LABELS, {})
    parquet.write_table(pa.table({"file_name": list(LABELS), "label": list(LABELS.values())}), "set/metadata.parquet")
    assert listed() == LABELS


def test_the_label_column_of_parquet_can_be_chosen(listener):
    parquet.write_table(pa.table({"img": [encoded(picture(0))], "label": ["pug"], "coarse": ["dog"]}), "t.parquet")
    for column, label in ((None, "pug"), ("coarse", "dog"), ("none", None)):
        assert find_source("t.parquet", ReadOptions(label_column=column)).read(listener)[0].label == label
