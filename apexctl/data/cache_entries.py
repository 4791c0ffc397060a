"""What the caches hold, which of it a running job needs, and freeing the rest."""

import os
import re
import time
import uuid
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from apexctl.locations import cache_root
from apexctl.storage import remove, size_on_disk

# Nothing else under the cache root is ever touched: the user may have pointed it at a folder of their own.
KINDS = {"features": "features-v[0-9]*", "pixels": "pixels-v[0-9]*", "unpacked": "unpacked"}
_CONTAINER = re.compile("unpacked/[0-9a-f]{24}")
_JOBS, _TOKEN = ".jobs", uuid.uuid4().hex  # process numbers alone repeat between machines
_alive: dict[Path, FileLock] = {}


@dataclass(frozen=True)
class CacheEntry:
    """One model's features, one set's pixels or one container's files, with their locks and drafts."""

    kind: str
    name: str
    paths: list[Path]
    bytes: int
    last_used: float


def _name(path: Path) -> str:
    folder, item = path.relative_to(cache_root()).parts[:2]
    return f"{folder}/{item.lstrip('.').split('.')[0]}"


def _guard() -> FileLock:
    """Held to claim an entry and to take one away, so that neither can slip past the other."""
    (cache_root() / _JOBS).mkdir(parents=True, exist_ok=True)
    return FileLock(cache_root() / _JOBS / "guard")


def _own_claims() -> Path:
    return cache_root() / _JOBS / f"{_TOKEN}-{os.getpid()}.claims"


def hold(path: Path) -> None:
    """If `path` is in the cache, keep its entry from being cleared for as long as this process lives."""
    root = cache_root()
    if path.is_relative_to(root) and len(path.relative_to(root).parts) > 1:
        with suppress(OSError, NotImplementedError), _guard():  # a read-only cache is never cleared either
            claims = _own_claims()
            if claims not in _alive:
                _in_use()  # sweeps up after finished jobs
                _alive[claims] = FileLock(claims.with_suffix(".lock"), thread_local=False)
                _alive[claims].acquire()
            with claims.open("a") as file:
                file.write(_name(path) + "\n")
            os.utime(root.joinpath(*path.relative_to(root).parts[:2]))


def _in_use() -> set[str]:
    """The entries that other processes hold. A job's lock goes with it, however it ends."""
    names: set[str] = set()
    for claims in (cache_root() / _JOBS).glob("*.claims"):
        if claims != _own_claims():
            try:
                with FileLock(claims.with_suffix(".lock"), timeout=0):
                    claims.unlink()
                remove(claims.with_suffix(".lock"))
            except (Timeout, PermissionError):
                names.update(claims.read_text().split())
    return names


def entries() -> list[CacheEntry]:
    found = []
    for kind, pattern in KINDS.items():
        by_name = defaultdict(list)
        for path in cache_root().glob(f"{pattern}/*"):
            if kind != "unpacked" or _CONTAINER.fullmatch(_name(path)):
                by_name[_name(path)].append(path)
        for name, paths in sorted(by_name.items()):
            with suppress(FileNotFoundError):  # a job has just renamed its draft
                used = max(path.lstat().st_mtime for path in paths)
                found.append(CacheEntry(kind, name, paths, sum(map(size_on_disk, paths)), used))
    return found


def clear(kinds: Collection[str], idle_seconds: float) -> tuple[list[CacheEntry], list[CacheEntry]]:
    """Delete the entries of these kinds that have lain idle so long. Gives those, and the ones spared as in use."""
    wanted = [entry for entry in entries() if entry.kind in kinds and time.time() - entry.last_used >= idle_seconds]
    if not wanted:
        return [], []
    with _guard():
        busy, rubbish = _in_use(), cache_root() / _JOBS / f"{uuid.uuid4().hex}.rubbish"
        rubbish.mkdir()
        # Renaming is quick and all at once: no job waits for the deletion, or finds half an entry.
        for index, path in enumerate(path for entry in wanted if entry.name not in busy for path in entry.paths):
            with suppress(FileNotFoundError):
                path.rename(rubbish / str(index))
    for folder in rubbish.parent.glob("*.rubbish"):
        with suppress(FileNotFoundError):
            remove(folder)
    return [entry for entry in wanted if entry.name not in busy], [entry for entry in wanted if entry.name in busy]
