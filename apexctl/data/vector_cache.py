"""Vectors kept by image content, so that no image goes through the same network twice."""

import time
import uuid
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from apexctl.data.cache_entries import hold
from apexctl.embeddings import join_rows
from apexctl.errors import ApexError
from apexctl.locations import cache_root
from apexctl.progress import SILENT, Reporter
from apexctl.storage import write_arrays

Row = dict[str, NDArray[Any]]
"""One image's arrays, by name."""

# Raise this when decoding or a backbone starts to give other values for the same settings.
VERSION = 3
_SHARD_ROWS, _SHARD_SECONDS = 4096, 20
_DIGEST_BYTES = 16


class VectorCache:
    """One folder for each `key`, which must identify the weights and the preprocessing.

    Shards are written whole and never changed, so processes share the folder without locks, on network disks
    too, and an interrupted job keeps what it had finished.
    """

    def __init__(self, key: str, reporter: Reporter = SILENT) -> None:
        self.folder = cache_root() / f"features-v{VERSION}" / key
        hold(self.folder)
        self._reporter = reporter
        self._index: dict[str, tuple[Path, int]] = {}
        self._unwritten: dict[str, Row] = {}
        self._written_at, self._writable = time.monotonic(), True
        for shard in sorted(self.folder.glob("*.safetensors")):
            try:
                with safe_open(shard, framework="np") as file:
                    digests = file.get_tensor("digests")
            except (OSError, SafetensorError):
                continue
            self._index.update((digest.tobytes().hex(), (shard, row)) for row, digest in enumerate(digests))

    def __contains__(self, digest: str) -> bool:
        """Whether the vector was there when the cache was opened."""
        return digest in self._index

    def get(self, digests: Sequence[str]) -> dict[str, Row]:
        """What was put for each digest. An array may come back filled up with zeros, to the largest in its shard."""
        by_shard = defaultdict(list)
        for digest in digests:
            by_shard[self._index[digest][0]].append(digest)
        found: dict[str, Row] = {}
        for shard, wanted in by_shard.items():
            with safe_open(shard, framework="np") as file:
                columns = {name: file.get_slice(name) for name in file.keys() if name != "digests"}  # noqa: SIM118
                for digest in wanted:
                    found[digest] = {name: column[self._index[digest][1]] for name, column in columns.items()}
        return found

    def put(self, digest: str, row: Row) -> None:
        self._unwritten[digest] = row
        if len(self._unwritten) >= _SHARD_ROWS or time.monotonic() - self._written_at > _SHARD_SECONDS:
            self._flush()

    def _flush(self) -> None:
        rows, self._unwritten, self._written_at = self._unwritten, {}, time.monotonic()
        if not rows or not self._writable:
            return
        shard = {name: join_rows([row[name][None] for row in rows.values()]) for name in next(iter(rows.values()))}
        shard["digests"] = np.frombuffer(bytes.fromhex("".join(rows)), np.uint8).reshape(-1, _DIGEST_BYTES)
        try:
            write_arrays(self.folder / f"{uuid.uuid4().hex}.safetensors", shard)
        except ApexError:
            self._writable = False
            self._reporter.warn(f"Cannot write to {self.folder}; going on without it. APEXCTL_CACHE moves the cache.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._flush()
