"""The table of corrected verdicts that the review page saves, and that `teach` reads."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import unquote_to_bytes

from apexctl.data.sources.listing import ReadOptions, class_name
from apexctl.data.sources.tables.columns import Table, find_header, path_column
from apexctl.data.sources.tables.encoding import as_western, check_legacy
from apexctl.data.sources.tables.files import Finder, Wanted
from apexctl.data.sources.tables.formats import NoPicturesError, Row, read_rows
from apexctl.errors import InputError, some
from apexctl.progress import Reporter

COLUMNS = ("path", "verdict", "class", "frame", "digest")

Truth = Literal["id", "ood"]
_WORDS: dict[Truth, tuple[str, ...]] = {
    "id": ("id", "known", "good", "normal", "ok"),
    "ood": ("ood", "unfamiliar", "foreign", "bad", "faulty", "defective", "anomaly"),
}
_UNDECIDED = ("", "error")  # `predict` writes the second for a file that it could not read
_FORMULA_GUARD = re.compile(r"^'(?=\s*[-=+@])")
_FILE_URI = re.compile(r"file://(/(?=[A-Za-z]:))?")
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff\ud800-\udfff]|\s$")
_DIGEST_PREFIX = "sha256:"  # so that no spreadsheet takes a digest for a number


@dataclass(frozen=True)
class Correction:
    """What an image really is. `where` names it in messages; `digest` is that of the file when it was reviewed."""

    path: Path
    name: str
    where: str
    verdict: Truth
    class_: str | None = None
    frame: int | None = None
    digest: str | None = None


def cells_of(path: Path, digest: str | None = None, frame: int | None = None) -> dict[str, str]:
    """An image's own cells, which find its file from any folder, and which no spreadsheet runs or alters.

    Being absolute, a path never starts as a formula does. One that a table cannot hold as text becomes a file URI.
    """
    path = path.absolute()
    return {
        "path": path.as_uri() if _NOT_TEXT.search(str(path)) else str(path),
        "frame": "" if frame is None else str(frame),
        "digest": _DIGEST_PREFIX + digest if digest else "",
    }


def has_verdicts(path: Path, options: ReadOptions) -> bool:
    """Whether it is a table with a column of that name."""
    if path.suffix.lower() not in (".csv", ".tsv") or not path.is_file():
        return False
    return bool(
        find_header(read_rows(path, str(path), options.encoding), str(path), options, Finder(path.parent)).named(
            ["verdict"]
        )
    )


def read_corrections(path: Path, options: ReadOptions, reporter: Reporter) -> list[Correction]:
    """Every row that has a verdict. If any such row cannot be used, the whole table is refused."""
    finder, shown_as = Finder(path.parent), str(path)
    try:
        table = find_header(read_rows(path, shown_as, options.encoding), shown_as, options, finder)
    except NoPicturesError as error:
        raise InputError(f"{error} To teach images directly, give them after --id or --ood.") from error
    paths = path_column(table, options, finder)
    verdicts = _verdict_column(table, paths)
    classes = table.chosen(options.label_column, "--label-column") if options.label_column else None
    classes = _named(table, "class", "label") if classes is None else classes
    frames, digests = _named(table, "frame"), _named(table, "digest")

    rows = [row for row in table.body if row.cell(verdicts).lower() not in _UNDECIDED]
    if not rows:
        raise InputError(f'{shown_as} has no verdict. Write "id" or "ood" beside each image that is to be taught.')
    if passed_over := len(table.body) - len(rows):
        reporter.note(f"{shown_as} gives no verdict in {passed_over:,} of its {len(table.body):,} rows.")
    if warning := check_legacy({row.cell(classes): row.line for row in rows}, shown_as):
        reporter.warn(warning)

    corrections = []
    for row, file in zip(rows, _files(rows, paths, finder, shown_as), strict=True):
        name = _text(row.cell(paths))
        where = f'{shown_as} line {row.line}, "{name}"'
        verdict, label = _truth(row.cell(verdicts), where), class_name(_text(row.cell(classes)))
        label = "" if verdict == "ood" or classes == verdicts else label
        digest = row.cell(digests).lower().removeprefix(_DIGEST_PREFIX)
        frame = _frame(row.cell(frames), where)
        corrections.append(Correction(file, name, where, verdict, label or None, frame, digest or None))
    return corrections


def _named(table: Table, *names: str) -> int | None:
    return next(iter(table.named(names)), None)


def _verdict_column(table: Table, paths: int) -> int:
    """Named as one; or else the only column that holds nothing but verdicts."""
    words = {word for spellings in _WORDS.values() for word in spellings}
    others = [column for column in range(len(table.names)) if column != paths and table.values(column)]
    fitting = [column for column in others if {value.lower() for value in table.values(column)} <= words]
    if len(columns := table.named(["verdict"]) or fitting) != 1:
        raise InputError(
            f'{table.shown_as} needs one column named "verdict", with "id" or "ood" beside each image. '
            f"Its columns are {some(table.names, 12)}."
        )
    return columns[0]


def _text(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running the cell."""
    return _FORMULA_GUARD.sub("", as_western(cell))


def _spellings(cell: str) -> list[str]:
    """The paths that a cell may stand for, the most literal first."""
    if uri := _FILE_URI.match(cell):
        return [os.fsdecode(unquote_to_bytes(cell[uri.end() :]))]
    return [cell, as_western(cell), _text(cell)]


def _files(rows: list[Row], column: int, finder: Finder, shown_as: str) -> list[Path]:
    """Each row's file: exactly as written, or else by the rule for all tables, which finds files that have moved."""
    spellings = [_spellings(row.cell(column)) for row in rows]
    files = [
        next((path for text in texts if os.path.isfile(path := finder.folder / text)), None)  # noqa: PTH113
        for texts in spellings
    ]
    if not all(files):
        found = finder.find([Wanted(texts[-1]) for texts in spellings], shown_as).files
        files = [exact or other for exact, other in zip(files, found, strict=True)]
    lost = [f'line {row.line}, "{_text(row.cell(column))}"' for row, f in zip(rows, files, strict=True) if not f]
    if lost:
        raise InputError(
            f"{shown_as} names files that are not there: {some(lost, 3, '; ')}. Put them back, or mend or delete those "
            "lines. If a spreadsheet has changed letters in the names, save the table as CSV UTF-8."
        )
    return [file for file in files if file]


def _truth(cell: str, where: str) -> Truth:
    for truth, words in _WORDS.items():
        if cell.lower() in words:
            return truth
    raise InputError(
        f'{where}: "{as_western(cell)}" is not a verdict. Write "id" for a known image, or "ood" for one that does not '
        "belong."
    )


def _frame(cell: str, where: str) -> int | None:
    if not cell:
        return None
    if not (whole := re.fullmatch(r"([0-9]{1,12})([.,]0{1,2})?", cell)):
        raise InputError(f'{where}: "{as_western(cell)}" is not a frame. Write its number in plain digits.')
    return int(whole[1])
