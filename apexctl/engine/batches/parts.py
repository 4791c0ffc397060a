"""One part of a batch: a Parquet file of verdicts, and the local folder that holds such files."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from apexctl.data.buckets import Object
from apexctl.errors import import_extra
from apexctl.runtime.detector import Verdict
from apexctl.storage import staged

_COLUMNS = {
    "path": "string",
    "verdict": "string",
    "class": "string",
    "p_value": "float64",
    "score": "float64",
    "error": "string",
    "prototype": "int64",
    "frame": "int64",
    "time": "float64",
    "stamp": "string",
}
_ENDED = b"apexctl.ended"


class Row(NamedTuple):
    """A verdict's columns. `stamp` tells this version of the file from any other."""

    path: str
    verdict: str
    class_: str | None
    p_value: float | None
    score: float | None
    error: str | None
    prototype: int | None
    frame: int | None
    time: float | None
    stamp: str

    @classmethod
    def of(cls, v: Verdict, stamp: str) -> "Row":
        class_, error = v.class_ and as_text(v.class_), v.error and as_text(v.error)
        return cls(
            as_text(v.path or ""), v.verdict, class_, v.p_value, v.score, error, v.prototype, v.frame, v.time, stamp
        )


class Ended(NamedTuple):
    """A video or a stack was read to its end, and has this many rows when it is whole."""

    path: str
    stamp: str
    rows: int


@dataclass
class Part:
    rows: list[Row] = field(default_factory=list)
    ended: list[Ended] = field(default_factory=list)

    def to_bytes(self) -> bytes:
        arrow, parquet = pyarrow()
        schema = arrow.schema(_COLUMNS, {_ENDED: json.dumps(self.ended)})
        columns = [[row[index] for row in self.rows] for index in range(len(_COLUMNS))]
        sink = arrow.BufferOutputStream()
        parquet.write_table(arrow.table(columns, schema=schema), sink, write_page_checksum=True)
        return bytes(sink.getvalue())

    @classmethod
    def from_bytes(cls, content: bytes) -> "Part | None":
        """None if the file is damaged."""
        arrow, parquet = pyarrow()
        try:
            file = parquet.ParquetFile(arrow.BufferReader(content), page_checksum_verification=True)
            table = file.read(list(_COLUMNS), use_threads=False)
            rows = list(map(Row, *(table[name].to_pylist() for name in _COLUMNS)))
            return cls(rows, [Ended(*each) for each in json.loads(file.schema_arrow.metadata[_ENDED])])
        except (arrow.ArrowException, KeyError, OSError, TypeError, ValueError):
            return None


def pyarrow() -> tuple[ModuleType, ModuleType]:
    purpose = "Writing a folder of Parquet parts"
    return import_extra("pyarrow", "parquet", purpose), import_extra("pyarrow.parquet", "parquet", purpose)


def as_text(name: str) -> str:
    """A name that Parquet can hold: a byte that is not UTF-8 is spelt out, as it is in a CSV."""
    return name.encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class LocalFolder:
    """A folder with the methods of a `Bucket`, so that parts on a disk need no fsspec."""

    path: Path

    @property
    def name(self) -> str:
        return str(self.path)

    def objects(self) -> Iterator[Object]:
        return (Object(path.name, None, "") for path in (self.path.iterdir() if self.path.exists() else ()))

    def read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def write(self, key: str, content: bytes) -> None:
        with staged(self.path / key) as draft:
            draft.write_bytes(content)

    def remove(self, key: str) -> None:
        (self.path / key).unlink(missing_ok=True)
