"""One process's work on a folder of parts: judging those of its files that have no rows yet."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import tee
from typing import NamedTuple

from apexctl.data.files import File
from apexctl.engine.batches.folder import BatchFolder, Launch, PartWriter
from apexctl.engine.batches.ledger import Held, Ledger
from apexctl.engine.batches.parts import Ended, Row, as_text
from apexctl.engine.batches.sharing import is_mine
from apexctl.engine.launch import Processes
from apexctl.runtime.detector import Judged
from apexctl.runtime.items import Item

Read = Callable[[Iterable[File]], Iterator[Iterator[Item]]]
Judge = Callable[[Iterable[Item]], Iterator[Judged]]


class _Job(NamedTuple):
    number: int
    file: File
    path: str
    stamp: str
    held: Held


def judge_what_is_left(
    files: Iterable[File], read: Read, judge: Judge, folder: BatchFolder, launch: Launch, processes: Processes
) -> Iterator[tuple[int, Judged]]:
    """Yields each new verdict with the number of its file. If it is interrupted, the rows in hand are written."""
    writer, waiting = PartWriter(folder, launch, processes.rank), deque[_Job]()

    def items(ledger: Ledger) -> Iterator[Item]:
        jobs, ahead = tee(_jobs(files, ledger, processes))
        for job, found in zip(jobs, read(job.file for job in ahead), strict=True):
            rows, has_frames = 0, False
            for item in found:
                rows, has_frames = rows + 1, has_frames or item.frame is not None
                if item.frame not in job.held.errors or job.held.errors[item.frame]:
                    waiting.append(job)
                    yield item
            if has_frames:
                writer.end(Ended(job.path, job.stamp, rows))

    with folder.ledger(lambda path: is_mine(path, processes)) as ledger:
        written = None
        try:
            for judged in judge(items(ledger)):
                job = waiting.popleft()
                yield job.number, judged  # first, so that no row is written without its map
                row = Row.of(judged.verdict, job.stamp)
                # An error that has only happened again needs no new row, unless newer ones would supersede the old.
                if not (row.error and row.error == job.held.errors.get(row.frame) and written is not job):
                    writer.add(row)
                    written = job
        finally:
            writer.flush()


def _jobs(files: Iterable[File], ledger: Ledger, processes: Processes) -> Iterator[_Job]:
    for number, file in enumerate(files):
        if is_mine(path := as_text(file.name), processes):
            stamp = file.stamp()
            if not (held := ledger.held(path, stamp)).finished:
                yield _Job(number, file, path, stamp, held)
