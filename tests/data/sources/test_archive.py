import io
import tarfile
import zipfile

import pytest
from support.images import encoded, picture

from apexctl.data import unpack_cache
from apexctl.data.sources.lookup import find_source
from apexctl.errors import InputError

IMAGE = encoded(picture(0))


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@pytest.fixture(params=["set.zip", "set.tar.gz"])
def archive(request, tmp_path, empty_cache):
    return tmp_path / request.param


def unpacked_images(cache):
    return list(cache.rglob("*.png"))


def test_a_member_outside_the_folder_is_refused(archive, tmp_path, empty_cache, listener):
    for name in ("../../../out.png", "..\\..\\..\\out.png", str(tmp_path / "out.png")):
        with pytest.raises(InputError, match="outside its folder"):
            find_source(pack(archive, {"a/1.png": IMAGE, name: IMAGE})).read(listener)
    assert not (tmp_path / "out.png").exists()
    assert not unpacked_images(empty_cache)


def test_an_archive_over_the_limit_is_refused(archive, empty_cache, listener, monkeypatch):
    monkeypatch.setattr(unpack_cache, "MAX_UNPACKED", 2**20)
    with pytest.raises(InputError, match=rf"{archive.name} would unpack to more than its limit"):
        find_source(pack(archive, {"a/1.png": IMAGE, "a/2.png": bytes(2**21)})).read(listener)
    assert not unpacked_images(empty_cache)


def test_a_cut_archive_is_refused(archive, empty_cache, listener):
    pack(archive, {f"a/{index}.png": encoded(picture(index)) for index in range(9)})
    archive.write_bytes(archive.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        find_source(archive).read(listener)
    assert not unpacked_images(empty_cache)


def test_a_replaced_archive_is_unpacked_again(archive, listener):
    for names in (["ant", "bee"], ["café", "猫"]):
        pack(archive, {f"wrapper/{name}/1.png": IMAGE for name in names} | {"__MACOSX/._1.png": b"x"})
        assert [entry.label for entry in find_source(archive).read(listener)] == names


def test_a_link_is_followed_only_within_the_archive(tmp_path, empty_cache, listener):
    (tmp_path / "private.png").write_bytes(IMAGE)
    members = {"a/1.png": IMAGE, "b/in.png": "../a/1.png", "b/out.png": str(tmp_path / "private.png")}
    entries = find_source(pack(tmp_path / "set.tgz", members)).read(listener)
    assert [entry.path.name for entry in entries] == ["1.png", "in.png"]
