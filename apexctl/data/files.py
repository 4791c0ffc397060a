"""A file to judge, wherever it is kept."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Self

from apexctl.locations import cache_root


@dataclass(frozen=True, slots=True)
class File:
    """`stamp` gives a text that changes when the content does. Only a local file has a `path`."""

    name: str
    open: Callable[[], IO[bytes]]
    stamp: Callable[[], str]
    size: Callable[[], int]
    path: Path | None = None

    @classmethod
    def local(cls, path: Path, name: str) -> Self:
        return cls(name, partial(_open, path), partial(_stamp, path), partial(_size, path), path)


def _open(path: Path) -> IO[bytes]:
    file = path.open("rb")
    if file.seekable():
        return file
    with file:
        return io.BytesIO(file.read())


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _stamp(path: Path) -> str:
    unpacked = cache_root() / "unpacked"
    if path.is_relative_to(unpacked):  # its folder is named for the container's version, whenever it was unpacked
        return path.parts[len(unpacked.parts)]
    try:
        status = path.stat()
    except OSError:
        return ""
    return f"{status.st_size}-{status.st_mtime_ns}"
