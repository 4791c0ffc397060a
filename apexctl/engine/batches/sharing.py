"""Sharing a batch's files between processes, and putting their verdicts back in order."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

from apexctl.engine.batches.tally import lot
from apexctl.engine.launch import Processes

Result = TypeVar("Result")

_ROUND = 32


def is_mine(name: str, processes: Processes) -> bool:
    """Whether this process judges the file. Only the name decides, so the processes need not list in one order."""
    return processes.size == 1 or lot(name, b"share") % processes.size == processes.rank


def merged(mine: Iterator[tuple[int, Result]], processes: Processes) -> Iterator[tuple[int, Result]]:
    """Every process's results in the order of their numbers, on every process. None is ever two rounds ahead."""
    queues: list[deque[tuple[int, Result]]] = [deque() for _ in range(processes.size)]
    running = set(range(processes.size))
    while running or any(queues):
        if all(queues[rank] for rank in running):
            yield min(filter(None, queues), key=lambda queue: queue[0][0]).popleft()
            continue
        sent = list(islice(mine, _ROUND)) if len(queues[processes.rank]) < _ROUND else None
        for rank, received in enumerate(processes.collect(sent)):
            queues[rank] += received or ()
            if received is not None and len(received) < _ROUND:
                running.discard(rank)
