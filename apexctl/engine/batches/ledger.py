"""The rows of a folder's parts, indexed in a temporary SQLite file so that memory does not grow with them."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from apexctl.engine.batches.parts import Part
from apexctl.errors import ApexError

_TABLES = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE rows (part, position, path, frame, stamp, time, p_value, score, error);
    CREATE TABLE ended (path, stamp, rows, PRIMARY KEY (path, stamp));
"""
# A row gives way to a later one of its frame, and to any later one of its file if that has changed since. A row with no
# frame, such as "cannot be read", speaks for the whole file, and gives way to any later one.
_INDEXES = """
    CREATE INDEX by_file ON rows (path);
    CREATE TABLE superseded AS SELECT part, position, id FROM (
        SELECT rowid AS id, part, position, frame, stamp,
            row_number() OVER (PARTITION BY path, frame ORDER BY rowid DESC) AS age_in_frame,
            row_number() OVER file AS age_in_file,
            first_value(stamp) OVER file AS latest_stamp
        FROM rows WHERE path IN (SELECT path FROM rows GROUP BY path HAVING count(*) > 1)
        WINDOW file AS (PARTITION BY path ORDER BY rowid DESC)
    ) WHERE age_in_frame > 1 OR stamp != latest_stamp OR (frame IS NULL AND age_in_file > 1);
    CREATE INDEX by_part ON superseded (part);
    DELETE FROM rows WHERE rowid IN (SELECT id FROM superseded);
"""
_Row = tuple[str, int | None, float | None, float | None, float | None]


@dataclass(frozen=True)
class Held:
    """What the parts hold of one file: each row's error, or None, by its frame; and whether nothing is left to do."""

    errors: dict[int | None, str | None]
    finished: bool


class Ledger:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def held(self, path: str, stamp: str) -> Held:
        """An unreadable image is never finished, since the cause may have passed."""
        key = (path, stamp)
        errors = dict(self._database.execute("SELECT frame, error FROM rows WHERE path = ? AND stamp = ?", key))
        if not errors or None in errors:
            return Held(errors, bool(errors) and not any(errors.values()))
        whole = self._database.execute("SELECT rows FROM ended WHERE path = ? AND stamp = ?", key).fetchone()
        return Held(errors, whole == (len(errors),) and not any(errors.values()))

    def superseded(self, part: int) -> set[int]:
        """The positions of the rows of a part that later ones have replaced."""
        return {
            position
            for (position,) in self._database.execute("SELECT position FROM superseded WHERE part = ?", (part,))
        }

    def p_value_counts(self) -> dict[float, int]:
        """There are no more distinct p-values than calibration images, and one."""
        return dict(self._database.execute("SELECT p_value, count(*) FROM rows WHERE error IS NULL GROUP BY p_value"))

    def in_order(self) -> Iterator[_Row]:
        """The path, frame, time, p-value and score of each current row, with a file's frames in order."""
        return self._database.execute("SELECT path, frame, time, p_value, score FROM rows ORDER BY path, frame")


@contextmanager
def open_ledger(parts: Iterable[Part], wanted: Callable[[str], bool] = bool) -> Iterator[Ledger]:
    """The rows with a `wanted` path, of parts that come oldest first and are numbered from 0."""
    database = sqlite3.connect("", check_same_thread=False)  # with no name, it is a file that goes with the process
    try:
        database.executescript(_TABLES)
        for number, part in enumerate(parts):
            rows = (
                (number, position, row.path, row.frame, row.stamp, row.time, row.p_value, row.score, row.error)
                for position, row in enumerate(part.rows)
                if wanted(row.path)
            )
            database.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            database.executemany("INSERT OR REPLACE INTO ended VALUES (?, ?, ?)", part.ended)
        database.executescript(_INDEXES)
        yield Ledger(database)
    except sqlite3.OperationalError as error:
        raise ApexError(
            f"Could not index the finished rows: {error}. Set TMPDIR to a folder with 300 bytes free for each row, "
            "and run the command again."
        ) from error
    finally:
        database.close()
