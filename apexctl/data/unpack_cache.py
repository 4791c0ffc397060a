"""Containers are unpacked once into the cache, so that everything after them reads plain files."""

import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock

from apexctl.data.cache_entries import hold
from apexctl.errors import InputError
from apexctl.locations import cache_root
from apexctl.storage import discard_drafts, staged

GIB = 2**30
MAX_UNPACKED = 500 * GIB
MAX_EXPANSION = 200  # times the container's size, once past the first GiB


def unpacked(container: Path, unpack: Callable[[Path], None], variant: tuple[object, ...] = ()) -> Path:
    """The folder that `unpack` fills for this version of `container`. `variant` tells other uses apart."""
    status = container.stat()
    return cached_folder(
        (str(container.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns, *variant), unpack
    )


def cached_folder(identity: object, unpack: Callable[[Path], None]) -> Path:
    """The folder that `unpack` fills, once for each `identity`. It appears whole or not at all."""
    folder = cache_root() / "unpacked" / hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
    hold(folder)
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            discard_drafts(folder)
            if not folder.is_dir():
                with staged(folder) as draft:
                    draft.mkdir()
                    unpack(draft)
    return folder


class SizeLimit:
    """Adds up what a container unpacks to, and refuses before too much is written."""

    def __init__(self, container: Path, folder: Path) -> None:
        self.container = container
        self.free = shutil.disk_usage(folder).free
        self.limit = min(MAX_UNPACKED, max(GIB, MAX_EXPANSION * container.stat().st_size))
        self.total = 0

    def add(self, size: int) -> None:
        self.total += size
        if self.total > self.limit:
            raise InputError(
                f"{self.container} would unpack to more than its limit of {self.limit / GIB:.3g} GiB. "
                "If you trust it, unpack it yourself and give the folder."
            )
        if self.total > self.free:
            raise InputError(
                f"{self.container} would unpack to more than the {self.free / GIB:.1f} GiB free in {cache_root()}. "
                "Make room, or set APEXCTL_CACHE to a folder on a larger disk."
            )
