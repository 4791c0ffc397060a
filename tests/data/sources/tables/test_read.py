import pytest
from support.images import encoded, picture

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError

ROWS = [("café/a 1.png", "café"), ("café/b.png", "café"), ("dog/c.png", "dog")]
CSV = "path,label\n" + "".join(f"{path},{label}\n" for path, label in ROWS)
LIST = "café/a 1.png 0\ncafé/b.png 0\ndog/c.png 1\n"


@pytest.fixture
def read(tmp_path, listener):
    for path, _ in ROWS:
        (tmp_path / "set" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "set" / path).write_bytes(encoded(picture(0)))

    def read(text, encoding="utf-8", name="set/list.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        entries = find_source(name).read(listener)
        return [(entry.path.relative_to(tmp_path / "set").as_posix(), entry.label) for entry in entries]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(CSV.replace("\n", newline), encoding) == ROWS
    assert [label for _, label in read(LIST.replace("\n", newline), encoding, "set/list.txt")] == ["0", "0", "1"]


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", ";"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " , "),
        CSV.replace("path,label", "Path,Label"),
        CSV.replace("path,label", "File Name,Class"),
        CSV.replace("path,label\n", ""),
        CSV.replace("\n", "\n\n,\n"),
        CSV.replace("\n", ",,\n"),
        CSV.replace("/", "\\"),
        CSV.replace("dog\n", "dog\0\n"),
        CSV.replace("dog/", "path,label\ndog/"),
        "My photos, May\n\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";"),
        ",label,notes,path\n" + "".join(f'{i},"{label}","a, b","{path}"\n' for i, (path, label) in enumerate(ROWS)),
    ],
)
def test_the_ways_that_people_save_a_table(read, text, listener):
    assert read(text) == ROWS
    assert not listener.warnings


def test_an_openood_list_finds_its_images_and_reads_minus_one_as_unlabelled(read, tmp_path, listener):
    (tmp_path / "images_classic").symlink_to(tmp_path / "set")
    (tmp_path / "benchmark_imglist/x").mkdir(parents=True)
    (tmp_path / "benchmark_imglist/x/ood.txt").write_text("dog/c.png -1\n")
    (entry,) = find_source("benchmark_imglist/x/ood.txt").read(listener)
    assert (entry.path.is_file(), entry.label) == (True, None)


def test_a_line_in_another_encoding_does_not_spoil_the_rest(read):
    mixed = CSV.encode() + "café/b.png,café\n".encode("cp1252")
    assert read(mixed.decode("latin-1"), "latin-1") == [*ROWS, ROWS[1]]


def test_a_bad_line_is_reported_by_number(read, listener):
    assert read(CSV + "\nnonsense,dog\n") == ROWS
    assert listener.warned("line 6", "nonsense")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "names no image"),
        ("path,label\ngone.png,dog\n", "starting with line 2"),
        ("dog/c.png,dog,brown\n", "several columns that could be the label"),
    ],
)
def test_a_table_that_cannot_be_used_says_why(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


LEGACY = {"cp1251": "кошка", "gbk": "小狗", "cp932": "猫", "cp949": "고양이", "cp1250": "żółw"}


@pytest.mark.parametrize(("encoding", "label"), LEGACY.items())
def test_a_legacy_encoding_is_named_and_can_be_stated(read, encoding, label, listener):
    with pytest.raises(InputError, match=f'line 2 is not UTF-8.*"{label}" in {encoding}.*--encoding'):
        read(f"path,label\ndog/c.png,{label}\n", encoding)
    (entry,) = find_source("set/list.csv", ReadOptions(encoding=encoding)).read(listener)
    assert entry.label == label
    assert [entry.name for entry in find_source("set/list.csv").read_pictures(listener)] == ["dog/c.png"]


@pytest.mark.parametrize(("encoding", "message"), [("klingon", "not an encoding"), ("ascii", "line 2 is not ascii")])
def test_a_wrong_stated_encoding_is_refused(read, encoding, message, listener):
    read(CSV)
    with pytest.raises(InputError, match=message):
        find_source("set/list.csv", ReadOptions(encoding=encoding)).read(listener)


def test_windows_1252_is_never_guessed_in_silence(read, listener):
    read("path,label\ndog/c.png,kočka\n", "cp1250")
    assert listener.warned("Windows-1252", "koèka", "--encoding")


def test_a_stray_byte_matters_only_in_a_cell_that_is_used(read):
    start = "path,label,notes\ncafé/b.png,café".encode().decode("latin-1")
    assert read(start + ",\xff\n", "latin-1") == [ROWS[1]]
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        read(start + "\xff,\n", "latin-1")


def test_predict_keeps_every_row_whatever_its_label_or_split(read, listener):
    with pytest.raises(InputError, match="several columns"):
        read("path,kind,coat,split\ndog/c.png,a,x,holdout\ncafé/b.png,b,y,train\ngone,b,z,test\n")
    assert [e.name for e in find_source("set/list.csv").read_pictures(listener)] == ["dog/c.png", "café/b.png", "gone"]
