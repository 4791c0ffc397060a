"""The folder of a batch's parts: whose it is, adding to it, and the last pass over it.

Each launch adds parts of its own and edits none until its last pass, so it can be killed at any moment.
"""

import json
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from apexctl.data.buckets import Bucket, is_address
from apexctl.engine.batches.ledger import Ledger, open_ledger
from apexctl.engine.batches.parts import Ended, LocalFolder, Part, Row, pyarrow
from apexctl.engine.batches.tally import Summary, Tally
from apexctl.errors import ApexError, InputError, counted
from apexctl.method.statistics.batches import benjamini_hochberg
from apexctl.method.statistics.calibration import Scores
from apexctl.progress import Reporter
from apexctl.runtime.detector import Verdict, decide

# Readers of Parquet pass over names that start with an underscore or a dot.
RECORD, SUMMARY = "_batch.json", "_summary.json"
FIRST_SECONDS, LONGEST_SECONDS, MOST_ROWS = 1.0, 60.0, 10_000
_PART, _DRAFT = re.compile(r"part-\d+-\w+-\d+-\d+\.parquet"), re.compile(r"\.part-.*\.partial")


@dataclass(frozen=True)
class Terms:
    """What all the rows of one folder have in common. `detector` is its identity."""

    detector: str
    false_alarm_rate: float | None
    false_discovery_rate: float | None
    every: float | None

    @property
    def rate(self) -> float:
        return self.false_discovery_rate or self.false_alarm_rate or 0

    def flags(self) -> str:
        given = {name: value for name, value in asdict(self).items() if value is not None and name != "detector"}
        return " ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in given.items())


@dataclass(frozen=True)
class Launch:
    """One start of the command, by any number of processes. `names` says what each source's address is called."""

    id: str
    names: dict[str, str]


class BatchFolder:
    def __init__(self, place: str, terms: Terms, reporter: Reporter) -> None:
        pyarrow()
        self.store = Bucket(place) if is_address(place) else LocalFolder(Path(place))
        self.terms, self._reporter = terms, reporter

    def plan(self, names: Mapping[str, str]) -> Launch:
        """The next launch, or a refusal. A source keeps the name in its earlier rows, however it is spelt now.

        A new source that is spelt as an earlier one was goes by its address, or its rows would replace that one's.
        """
        keys = self._keys()
        earlier: dict[str, str] = {}
        number = 0
        if parts := [key for key in keys if key.endswith(".parquet")]:
            earlier = self._check_owner(RECORD in keys and all(map(_PART.fullmatch, parts)))
            number = 1 + max(int(key.split("-")[1]) for key in parts)
            self._reporter.note(f"Resuming: {self.store.name} has {counted(len(parts), 'part')} already.")
        new = {address: address if name in earlier.values() else name for address, name in names.items()}
        return Launch(f"{number:05d}-{uuid.uuid4().hex[:8]}", new | earlier)

    def claim(self, launch: Launch) -> None:
        """Make the folder this launch's, on one process."""
        self.store.write(RECORD, json.dumps({"terms": asdict(self.terms), **asdict(launch)}, indent=1).encode())
        for key in self._keys():
            if key == SUMMARY or _DRAFT.fullmatch(key):
                self.store.remove(key)

    def ledger(self, wanted: Callable[[str], bool]) -> AbstractContextManager[Ledger]:
        """The finished rows whose paths are `wanted`."""
        return open_ledger(self._parts(self._part_keys()), wanted)

    def check_claim(self, launch: Launch) -> None:
        """The workers of a launcher that was killed may live on, and must make way for the next launch."""
        if json.loads(self.store.read(RECORD))["id"] != launch.id:
            raise ApexError(f"Another `apexctl predict` has taken over {self.store.name}, so this one has stopped.")

    def finish(self, launch: Launch, calibration: Scores) -> Summary:
        """The last pass, on one process: leaves one row an image, settles the verdicts, and sums them up."""
        self.check_claim(launch)
        keys, tally, limit = self._part_keys(), Tally(calibration), self.terms.rate
        with open_ledger(self._parts(keys, tidying=True)) as ledger:
            if together := self.terms.false_discovery_rate is not None:
                counts = ledger.p_value_counts()
                limit = benjamini_hochberg(np.array([*counts]), limit, np.array([*counts.values()]))
            for number, key in enumerate(keys):
                if (superseded := ledger.superseded(number)) or together:
                    self._settle(key, superseded, limit)
            for path, frame, seconds, p, score in ledger.in_order():
                verdict = "error" if p is None else decide(p, limit)
                tally.add(Verdict(path, verdict, p_value=p, score=score, frame=frame, time=seconds))
        summary = tally.summary()
        self.store.write(SUMMARY, json.dumps(asdict(summary), indent=1).encode())
        return summary

    def _keys(self) -> list[str]:
        return sorted(each.key for each in self.store.objects())

    def _part_keys(self) -> list[str]:
        return list(filter(_PART.fullmatch, self._keys()))

    def _check_owner(self, is_ours: bool) -> dict[str, str]:
        """The names in the record, if it has these terms."""
        name, way_out = self.store.name, "Give --output another folder, or delete this one."
        try:
            record = json.loads(self.store.read(RECORD)) if is_ours else {}
            terms, names = Terms(**record["terms"]), dict(record["names"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{name} holds Parquet files with no record that `predict` wrote them. {way_out}"
            ) from error
        if terms.detector != self.terms.detector:
            raise InputError(f"{name} holds the verdicts of another detector, or of another calibration. {way_out}")
        if terms != self.terms:
            raise InputError(f"{name} was started with {terms.flags()}. Give the same again, or another folder.")
        return names

    def _parts(self, keys: list[str], tidying: bool = False) -> Iterator[Part]:
        """A damaged part counts as empty, so that its images are judged again."""
        with self._reporter.task("Reading the finished rows", len(keys)) as advance:
            for key in keys:
                if not (part := Part.from_bytes(self.store.read(key))) and tidying:
                    self._reporter.warn(f"{key} in {self.store.name} was damaged, so its rows were made again.")
                    self.store.write(key, Part().to_bytes())
                yield part or Part()
                advance()

    def _settle(self, key: str, superseded: set[int], limit: float) -> None:
        if part := Part.from_bytes(self.store.read(key)):
            rows = [row.decided(limit) for position, row in enumerate(part.rows) if position not in superseded]
            if rows != part.rows:
                self.store.write(key, Part(rows, part.ended).to_bytes())


class PartWriter:
    """Gathers one process's rows. Parts come quickly at first, and then once a minute, so that they are few."""

    def __init__(self, folder: BatchFolder, launch: Launch, rank: int) -> None:
        self._folder, self._launch, self._rank = folder, launch, rank
        self._part, self._written, self._wait = Part(), 0, FIRST_SECONDS
        self._due = time.monotonic() + self._wait

    def add(self, row: Row) -> None:
        self._part.rows.append(row)
        if len(self._part.rows) >= MOST_ROWS or time.monotonic() >= self._due:
            self.flush()

    def end(self, file: Ended) -> None:
        self._part.ended.append(file)

    def flush(self) -> None:
        if self._part.rows:
            part, self._part = self._part, Part()
            self._folder.check_claim(self._launch)
            key = f"part-{self._launch.id}-{self._rank:04d}-{self._written:06d}.parquet"
            self._folder.store.write(key, part.to_bytes())
            self._written, self._wait = self._written + 1, min(2 * self._wait, LONGEST_SECONDS)
            self._due = time.monotonic() + self._wait
