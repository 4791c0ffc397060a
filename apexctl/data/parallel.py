"""Working ahead on threads. Pillow, hashlib and ONNX Runtime release the interpreter lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from queue import SimpleQueue
from typing import TypeVar

from apexctl.hardware import usable_cpus

Input = TypeVar("Input")
Result = TypeVar("Result")

_MOST_READERS = 16


def in_parallel(
    work: Callable[[Input], Result], inputs: Iterable[Input], chunk: int = 8, workers: int | None = None
) -> Iterator[Result]:
    """`map` on threads, in order, never far ahead of the consumer, so that memory stays flat."""
    if isinstance(inputs, Sized) and len(inputs) <= chunk:  # one thread would do it all, so it may as well be this one
        yield from map(work, inputs)
        return
    workers, remaining = workers or min(_MOST_READERS, usable_cpus()), iter(inputs)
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


def as_they_come(work: Callable[[Input], Result], inputs: Iterable[Input], workers: int) -> Iterator[Result]:
    """As `in_parallel`, for inputs that may be slow to come: a result never waits for a later input.

    So the inputs are drawn on a thread of their own, at most two a worker ahead of the consumer.
    """
    pool, room, stopped = ThreadPoolExecutor(workers), threading.Semaphore(2 * workers), threading.Event()
    pending: SimpleQueue[Future[Result] | BaseException | None] = SimpleQueue()

    def feed() -> None:
        try:
            remaining = iter(inputs)
            while room.acquire() and not stopped.is_set():
                pending.put(pool.submit(work, next(remaining)))
        except StopIteration:
            pending.put(None)
        except BaseException as error:  # the consumer raises it, after the results that came before
            pending.put(error)

    threading.Thread(target=feed, daemon=True).start()
    try:
        while (future := pending.get()) is not None:
            if isinstance(future, BaseException):
                raise future
            yield future.result()
            room.release()
    finally:
        stopped.set()
        room.release()
        pool.shutdown(cancel_futures=True)
