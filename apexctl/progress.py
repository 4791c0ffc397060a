"""How long work tells its caller what is happening."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Advance(Protocol):
    def __call__(self, amount: float = 1, detail: str = "") -> None:
        """Record that `amount` more of a task is done."""


class Reporter:
    """Receives progress, and ignores it. Subclass it to listen."""

    def note(self, message: str) -> None:
        """Something that the user will want to know."""

    def warn(self, message: str) -> None:
        """Something that may make the result wrong or worse."""

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        """A stretch of work of `total` units, or of unknown length."""
        yield lambda amount=1, detail="": None


SILENT = Reporter()


def duration(seconds: float) -> str:
    """A rough length of time in the unit that suits it."""
    for unit, size in (("days", 86400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
