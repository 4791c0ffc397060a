"""Vectors kept by image content, so that no image goes through the same network twice."""

import time
import uuid
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from apexctl.data.cache_entries import hold
from apexctl.errors import ApexError
from apexctl.locations import cache_root
from apexctl.progress import SILENT, Reporter
from apexctl.storage import write_tensors

# Raise this when decoding or a backbone starts to give other values for the same settings.
VERSION = 2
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
        self._unwritten: dict[str, Tensor] = {}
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

    def get(self, digests: Sequence[str]) -> dict[str, Tensor]:
        by_shard = defaultdict(list)
        for digest in digests:
            by_shard[self._index[digest][0]].append(digest)
        found: dict[str, Tensor] = {}
        for shard, wanted in by_shard.items():
            with safe_open(shard, framework="pt") as file:
                rows = file.get_tensor("vectors")[[self._index[digest][1] for digest in wanted]]
            found.update(zip(wanted, rows, strict=True))
        return found

    def put(self, digest: str, vector: Tensor) -> None:
        self._unwritten[digest] = vector
        if len(self._unwritten) >= _SHARD_ROWS or time.monotonic() - self._written_at > _SHARD_SECONDS:
            self._flush()

    def _flush(self) -> None:
        rows, self._unwritten, self._written_at = self._unwritten, {}, time.monotonic()
        if not rows or not self._writable:
            return
        digests = torch.frombuffer(bytearray.fromhex("".join(rows)), dtype=torch.uint8).view(-1, _DIGEST_BYTES)
        shard = {"digests": digests, "vectors": torch.stack(list(rows.values()))}
        try:
            write_tensors(self.folder / f"{uuid.uuid4().hex}.safetensors", shard)
        except ApexError:
            self._writable = False
            self._reporter.warn(f"Cannot write to {self.folder}; going on without it. APEXCTL_CACHE moves the cache.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._flush()
