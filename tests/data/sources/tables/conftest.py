from pathlib import Path

import pytest
from support.images import encoded, picture

from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source


@pytest.fixture
def write():
    """Writes a different picture at each of `pictures`, and the text of each of `tables`, under set/."""

    def write(pictures, tables):
        files = {name: encoded(picture(0, index, 4)) for index, name in enumerate(pictures)}
        for name, content in (files | {name: text.encode() for name, text in tables.items()}).items():
            Path("set", name).parent.mkdir(parents=True, exist_ok=True)
            Path("set", name).write_bytes(content)

    return write


@pytest.fixture
def listed(tmp_path, listener):
    """Each file of a source under set/, with its label, and its split if it has one."""

    def listed(name="", **options):
        entries = find_source(Path("set", name), ReadOptions(**options)).read(listener)
        return {
            e.path.relative_to(tmp_path / "set").as_posix(): (e.label, e.split) if e.split else e.label for e in entries
        }

    return listed
