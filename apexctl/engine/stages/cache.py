"""The cache stage: what the caches hold, and freeing it."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from apexctl.data import cache_entries
from apexctl.data.cache_entries import KINDS
from apexctl.errors import InputError
from apexctl.locations import cache_root
from apexctl.progress import Reporter

_DAY_SECONDS = 86400


@dataclass(frozen=True)
class Holding:
    """`last_used` is an ISO date, or None if there are no entries."""

    kind: str
    entries: int
    bytes: int
    last_used: str | None


@dataclass(frozen=True)
class Contents:
    root: Path
    bytes: int
    kinds: list[Holding]


@dataclass(frozen=True)
class Cleared:
    """`in_use` counts the entries that were left to a running job."""

    entries: int
    bytes: int
    in_use: int


def contents(reporter: Reporter) -> Contents:
    with reporter.task("Measuring the cache"):
        found = cache_entries.entries()
    holdings = []
    for kind in KINDS:
        own = [entry for entry in found if entry.kind == kind]
        used = datetime.fromtimestamp(max(entry.last_used for entry in own), UTC).date().isoformat() if own else None
        holdings.append(Holding(kind, len(own), sum(entry.bytes for entry in own), used))
    return Contents(cache_root(), sum(holding.bytes for holding in holdings), holdings)


def clear(kinds: Collection[str], older_than_days: float, reporter: Reporter) -> Cleared:
    """With no `kinds`, every kind."""
    for kind in kinds:
        if kind not in KINDS:
            raise InputError(f'The cache has no kind "{kind}". Choose from: {", ".join(KINDS)}.')
    with reporter.task("Clearing the cache"):
        removed, spared = cache_entries.clear(kinds or KINDS, older_than_days * _DAY_SECONDS)
    return Cleared(len(removed), sum(entry.bytes for entry in removed), len(spared))
