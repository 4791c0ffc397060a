"""Decoding ahead on threads. Pillow and hashlib release the interpreter lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from joblib import cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item], chunk: int = 8) -> Iterator[Result]:
    """`map` on threads, in order, never far ahead of the consumer, so that memory stays flat."""
    workers, remaining = min(16, cpu_count()), iter(items)
    pending: deque[Future[list[Result]]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        while part := list(islice(remaining, chunk)):
            pending.append(pool.submit(list, map(work, part)))
            if len(pending) > 2 * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
