"""The one rule for finding a table's columns: the user's word, then a telling name, then the only one that fits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from apexctl.data.sources.listing import ReadOptions, split_named
from apexctl.data.sources.tables.encoding import as_western
from apexctl.data.sources.tables.files import Finder, probes
from apexctl.data.sources.tables.formats import NoPicturesError, Row
from apexctl.data.sources.walk import has_picture_suffix
from apexctl.errors import InputError, some

# Names are compared in lower case, without spaces and signs. An earlier pattern beats a later one.
_PATH = ("path", r"(image|img|file|relative)?(path|file|filename)|(image|img)(name)?")
_ID = r"(image|img|file|photo|picture)?(id|name)(code)?|photo|picture"
_LABEL = (
    "label",
    r"(label|class|category|target)(s|es|name|id)?",
    r"choices?|tags?|species|breed|diagnosis|dx|(true|gt|image)(label|class)|groundtruth",
)
_MASK = r".*(mask|gt|groundtruth|label|annotation|seg|segmentation)s?(path|file|filename|image|name)?"
_SPLIT = ("split", "subset|set|partition")
_BOOKKEEPING = r"|unnamed\d+|index|annotat(or|ionid)|(created|updated)at|leadtime|agreement|width|height|k?fold"
_MEASUREMENT = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e-?\d+)?$|\d{4}-\d\d-\d\d")
_ON, _OFF = {"1", "1.0", "true"}, {"0", "0.0", "false", ""}


class ColumnError(InputError):
    """The user must say which column is meant."""


def same_column_error(name: str) -> InputError:
    return InputError(
        f'"{name}" cannot give both the labels and the groups: a group stays in one split, and a class must be in '
        "all. Change --group-by or --label-column."
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", as_western(name).lower())


def is_hot(cell: str) -> bool:
    return cell.lower() in _ON


@dataclass(frozen=True)
class Table:
    """The rows after any title and header. Without a header, columns go by their numbers."""

    shown_as: str
    header: Row | None
    body: list[Row]

    @cached_property
    def names(self) -> list[str]:
        if self.header:
            return [as_western(cell) for cell in self.header.cells]
        return [str(number + 1) for number in range(len(self.body[0].cells))]

    def values(self, column: int) -> list[str]:
        return [cell for row in self.body if (cell := row.cell(column))]

    def named(self, patterns: Sequence[str], among: Sequence[int] | None = None) -> list[int]:
        """The columns that match the first pattern that any of them matches."""
        columns = range(len(self.names)) if among is None else among
        matches = ([c for c in columns if re.fullmatch(pattern, _key(self.names[c]))] for pattern in patterns)
        return next(filter(None, matches), [])

    def has_label_name(self) -> bool:
        return bool(self.named(_LABEL))

    def find(self, name: str | None) -> int | None:
        """The column of that name, or the only one that differs from it in case and signs alone."""
        if name is None or name in self.names:
            return None if name is None else self.names.index(name)
        alike = self.named([re.escape(_key(name))])
        return alike[0] if len(alike) == 1 else None

    def chosen(self, name: str, flag: str) -> int:
        if (column := self.find(name)) is None:
            raise ColumnError(f'{self.shown_as} has no column "{name}". Give {flag} one of: {some(self.names, 20)}.')
        return column

    def listed(self, columns: Sequence[int]) -> str:
        """For messages: each column with its first value."""
        examples = (as_western(self.values(column)[0]).strip("\0")[:30] for column in columns)
        return some((f'{self.names[c]} ("{example}")' for c, example in zip(columns, examples, strict=True)), 12)


def find_header(rows: list[Row], shown_as: str, options: ReadOptions, finder: Finder) -> Table:
    """The header is the row above the pictures that names a column of files, or else is as wide as they are."""
    first = next((index for index, row in enumerate(rows) if any(map(has_picture_suffix, row.cells))), None)
    widest = max((sum(map(bool, row.cells)) for row in rows[:50]), default=0)
    above = [index for index, row in enumerate(rows[:first][:50]) if sum(map(bool, row.cells)) >= min(2, widest)]
    patterns = [re.escape(_key(options.path_column))] if options.path_column else []
    named = (
        index
        for pattern in (*patterns, "|".join(_PATH), _ID)
        for index in above
        if any(re.fullmatch(pattern, _key(cell)) for cell in rows[index].cells)
    )
    index = 0 if rows and rows[0].line == 0 else next(named, None)
    if index is None and first is not None:
        index = first - 1 if first - 1 in above and len(rows[first - 1].cells) >= len(rows[first].cells) else None
    elif index is None and above and not finder.candidates(rows[above[0]].cells[:1])[0]:
        index = above[0]
    header, body = (None, rows[first or 0 :]) if index is None else (rows[index], rows[index + 1 :])
    # Tables that were joined end to end repeat their header.
    body = [row for row in body if not header or row.cells != header.cells]
    if not body:
        raise _no_image(shown_as)
    return Table(shown_as, header, body)


def _no_image(shown_as: str) -> NoPicturesError:
    return NoPicturesError(
        f'{shown_as} names no image. Each line needs a path, such as "cats/1.jpg,cat", or the name of a picture '
        "below the table's folder."
    )


def path_column(table: Table, options: ReadOptions, finder: Finder) -> int:
    if options.path_column:
        return table.chosen(options.path_column, "--path-column")
    rows = table.body[:: max(1, len(table.body) // 20)]
    cells = {column: [row.cell(column) for row in rows] for column in range(len(table.names))}
    likely = [c for c in cells if table.named(_PATH, [c]) or any(map(has_picture_suffix, cells[c]))]
    # A column that repeats itself holds no file names, even if 0.png and 1.png exist.
    distinct = [c for c in cells if table.names[c] and 2 * len(set(probes(table.values(c)))) > len(rows)]
    columns = likely or table.named([_ID]) or distinct
    if len(columns) == 1 and columns != distinct:
        return columns[0]
    files = {column: finder.candidates(cells[column]) for column in columns}
    most = max((sum(map(bool, found)) for found in files.values()), default=0)
    if not most and not (likely or table.named([_ID])):
        raise _no_image(table.shown_as)
    fitting = [column for column in columns if 2 * sum(map(bool, files[column])) >= most]
    fitting = table.named(_PATH, fitting) or fitting
    for column in fitting[1:]:
        if any(a and b and not set(a) & set(b) for a, b in zip(files[fitting[0]], files[column], strict=True)):
            raise ColumnError(
                f"{table.shown_as} has several columns that name pictures: {table.listed(fitting)}. "
                "Pick one with --path-column."
            )
    return fitting[0]


def split_column(table: Table, path: int) -> int | None:
    """Named as one; or else, unless it is named as the label, holding nothing but splits."""
    others = [column for column in range(len(table.names)) if column != path]
    named = [column for column in table.named(_SPLIT, others) if not set(table.values(column)) <= _ON | _OFF]
    unnamed = (
        column
        for column in others
        if not table.named(_LABEL, [column]) and (values := set(table.values(column))) and all(map(split_named, values))
    )
    return named[0] if named else next(unnamed, None)


def mask_column(table: Table, path: int) -> int | None:
    """Named as one, and holding the names of pictures."""
    named = table.named([_MASK], [column for column in range(len(table.names)) if column != path])
    return next((column for column in named if any(map(has_picture_suffix, probes(table.values(column))))), None)


def label_columns(table: Table, options: ReadOptions, taken: Sequence[int | None]) -> tuple[list[int], bool]:
    """No column, one, or several that are one-hot; and whether it is more than the only thing left to take."""
    if options.label_column:
        if options.label_column.lower() == "none":
            return [], True
        if (chosen := table.chosen(options.label_column, "--label-column")) == table.find(options.group_column):
            raise same_column_error(table.names[chosen])
        return [chosen], True
    free = [column for column in range(len(table.names)) if column not in taken and table.values(column)]
    named = table.named(_LABEL, free)
    if not named and table.named(_LABEL[:1]):  # the labels are still to be filled in
        return [], False
    free = [column for column in free if not table.named([_BOOKKEEPING], [column])]
    flags = [column for column in free if {value.lower() for value in table.values(column)} <= _ON | _OFF]
    single = sum(sum(is_hot(row.cell(column)) for column in flags) == 1 for row in table.body) / len(table.body)
    fitting = _could_be_classes(table, free)
    one_hot = table.header and len(flags) > 1 and single > 0.5
    # A one-hot class may itself be called "target" or "tag".
    if one_hot and (set(named) <= set(flags) and single == 1 if named else set(fitting) <= set(flags)):
        return flags, True
    columns = named or fitting
    if not all(_same_classes(table, columns[0], column) for column in columns[1:]):
        raise ColumnError(
            f"{table.shown_as} has several columns that could be the label: {table.listed(columns)}. "
            "Pick one with --label-column, or give --label-column none."
        )
    return columns[:1], bool(named)


def _could_be_classes(table: Table, columns: list[int]) -> list[int]:
    """Not measurements, dates, captions or serial numbers; and not a constant, if there is anything else."""
    fitting, varied = [], []
    for column in columns:
        values = table.values(column)
        kinds = set(values)
        unique = len(values) > (3 if table.header else 10) and len(kinds) > 0.9 * len(values)
        measured = len(kinds) > 10 and 2 * sum(bool(_MEASUREMENT.match(kind)) for kind in kinds) > len(kinds)
        if not (unique or measured):
            fitting.append(column)
            if len(kinds) > 1 and not (len(kinds) == len(values) and table.named([_ID], [column])):
                varied.append(column)
    return varied or fitting


def _same_classes(table: Table, first: int, second: int) -> bool:
    """As a class's number and its name are. Columns in which nothing repeats prove nothing."""
    pairs = {(row.cell(first), row.cell(second)) for row in table.body}
    return len(table.body) > len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})
