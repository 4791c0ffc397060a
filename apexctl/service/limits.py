"""What the service takes, and how it turns the rest away."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from fastapi import HTTPException


@dataclass(frozen=True)
class Limits:
    """The first four bound one request, and the last two all requests together. Each frame of a file is an image."""

    body_bytes: int = 64_000_000
    body_seconds: float = 60
    images: int = 256
    pixels: int = 64_000_000
    queued_requests: int = 64
    held_bytes: int = 256_000_000


def too_many_images(limits: Limits) -> HTTPException:
    return HTTPException(
        413,
        f"The request holds over {limits.images:,} images, counting each page or frame. "
        "Send fewer at a time, or use `apexctl predict`.",
    )


class Capacity:
    """Counts what the requests in hand take up. Only the event loop's thread may use it.

    Bytes count as they arrive, and a request joins the queue only once it is whole, so a slow sender keeps nobody out.
    """

    def __init__(self, limits: Limits) -> None:
        self.limits, self.queued, self.held = limits, 0, 0

    def check_queue(self) -> None:
        if self.queued >= self.limits.queued_requests:
            raise _busy(f"The queue is full, at {self.limits.queued_requests:,} requests.")

    @contextmanager
    def place_in_queue(self) -> Iterator[None]:
        self.check_queue()
        self.queued += 1
        try:
            yield
        finally:
            self.queued -= 1

    @contextmanager
    def memory(self) -> Iterator[Callable[[int], None]]:
        """Gives a function that holds so many more bytes until the block ends, or refuses."""
        own = 0

        def hold(size: int) -> None:
            nonlocal own
            if self.held + size > self.limits.held_bytes:
                raise _busy(
                    f"The requests in hand fill the {self.limits.held_bytes / 1e6:g} MB that are kept for them."
                )
            own += size
            self.held += size

        try:
            yield hold
        finally:
            self.held -= own


def _busy(cause: str) -> HTTPException:
    return HTTPException(503, f"{cause} Try again in a moment.", {"Retry-After": "1"})
