"""One part of a batch: a Parquet file of verdicts, and the local folder that holds such files."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from apexctl.data.buckets import Object
from apexctl.errors import import_extra
from apexctl.runtime.detector import Verdict, decide
from apexctl.storage import staged

Boxes = list[dict[str, float]]

_ENDED = b"apexctl.ended"


class Row(NamedTuple):
    """A verdict's columns. `stamp` tells this version of the file from any other.

    `spare_boxes` are those of an image that a false-discovery rate has let pass, and may flag once the batch has grown.
    """

    path: str
    verdict: str
    class_: str | None
    p_value: float | None
    score: float | None
    error: str | None
    prototype: int | None
    frame: int | None
    time: float | None
    boxes: Boxes | None
    stamp: str
    spare_boxes: Boxes | None = None

    @classmethod
    def of(cls, v: Verdict, stamp: str) -> "Row":
        path, class_, error = as_text(v.path or ""), v.class_ and as_text(v.class_), v.error and as_text(v.error)
        boxes = None if v.boxes is None else list(map(asdict, v.boxes))
        return cls(path, v.verdict, class_, v.p_value, v.score, error, v.prototype, v.frame, v.time, boxes, stamp)

    def decided(self, limit: float) -> "Row":
        """The row, flagged if its p-value is at most `limit`. Only a flagged image shows its boxes."""
        if self.p_value is None:
            return self
        verdict, boxes = decide(self.p_value, limit), self.boxes or self.spare_boxes
        if not boxes:
            return self._replace(verdict=verdict)
        shown, spare = (boxes, None) if verdict == "ood" else ([], boxes)
        return self._replace(verdict=verdict, boxes=shown, spare_boxes=spare)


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
        schema = arrow.schema(_columns(arrow), {_ENDED: json.dumps(self.ended)})
        columns = [[row[index] for row in self.rows] for index in range(len(schema))]
        sink = arrow.BufferOutputStream()
        parquet.write_table(arrow.table(columns, schema=schema), sink, write_page_checksum=True)
        return bytes(sink.getvalue())

    @classmethod
    def from_bytes(cls, content: bytes) -> "Part | None":
        """None if the file is damaged."""
        arrow, parquet = pyarrow()
        try:
            file = parquet.ParquetFile(arrow.BufferReader(content), page_checksum_verification=True)
            table = file.read(list(_columns(arrow)), use_threads=False)
            rows = list(map(Row, *(table[name].to_pylist() for name in _columns(arrow))))
            return cls(rows, [Ended(*each) for each in json.loads(file.schema_arrow.metadata[_ENDED])])
        except (arrow.ArrowException, KeyError, OSError, TypeError, ValueError):
            return None


def _columns(arrow: ModuleType) -> dict[str, Any]:
    """The names and types of a `Row`'s fields."""
    text, whole, real = arrow.string(), arrow.int64(), arrow.float64()
    box = arrow.struct({"left": whole, "top": whole, "right": whole, "bottom": whole, "heat": real})
    return {
        "path": text,
        "verdict": text,
        "class": text,
        "p_value": real,
        "score": real,
        "error": text,
        "prototype": whole,
        "frame": whole,
        "time": real,
        "boxes": arrow.list_(box),
        "stamp": text,
        "spare_boxes": arrow.list_(box),
    }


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
