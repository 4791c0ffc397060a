"""Reading Hugging Face Parquet files, whose rows hold encoded images."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from apexctl.data.sources.faults.words import faults_in_column, may_tell_faults
from apexctl.data.sources.listing import Entry, Listing, Reading, ReadOptions, Split, class_name, split_named
from apexctl.data.sources.tables.columns import same_column_error
from apexctl.data.unpack_cache import SizeLimit, unpacked
from apexctl.errors import InputError, import_extra, some
from apexctl.progress import Reporter

_LABEL_COLUMNS = ("label", "fine_label", "labels", "class", "category")


def read_parquet(path: Path, shown_as: str, reading: Reading) -> Listing:
    folder = unpacked(path, partial(_unpack, path, reading.reporter))
    split = _split(path)
    rows = json.loads((folder / "rows.json").read_bytes())
    labels, groups = [label for label, _ in rows], [None] * len(rows)
    options, faults = reading.options, dict[int, str]()
    if reading.purpose in ("train", "evaluate"):
        faults = {} if options.learn_faulty else _faults(path)
        if options.label_column or options.group_column:
            labels, groups = _labels_and_groups(path, options)
    return Listing(
        [
            Entry(
                path.parent / (link or folder / str(row)),
                f"{shown_as}#{row}",
                labels[row],
                split,
                fault=faults.get(row),
                group=groups[row],
            )
            for row, (_, link) in enumerate(rows)
        ]
    )


def _split(path: Path) -> Split | None:
    """From names such as "train-00000-of-00002.parquet" and "test/0000.parquet"."""
    return next(filter(None, map(split_named, [*re.split(r"[-_.]", path.stem), path.parent.name])), None)


def _columns(path: Path, schema: Any, taken: str | None = None) -> tuple[str, str | None, list[str] | None]:
    """The image column, the label column, and the class names that integer labels stand for."""
    images = [field.name for field in schema if "binary" in str(field.type)]
    if not images:
        raise InputError(f"{path} has no column of encoded images; its columns are {some(schema.names)}.")
    names = _class_names(schema)
    label = next((column for column in (*_LABEL_COLUMNS, *names) if column in schema.names and column != taken), None)
    return images[0], label, names.get(label or "")


def _class_names(schema: Any) -> dict[str, list[str]]:
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    return {column: kind["names"] for column, kind in described.items() if "names" in kind}


def _labels_and_groups(path: Path, options: ReadOptions) -> tuple[list[Any], list[Any]]:
    """Each row's label and group, from the columns that the user chose."""
    file = import_extra("pyarrow.parquet", "parquet", "Reading Parquet").ParquetFile(path)
    label = options.label_column or _columns(path, file.schema_arrow, taken=options.group_column)[1]
    if label and label == options.group_column:
        raise same_column_error(label)
    label = None if label and label.lower() == "none" else label
    return _cells(path, file, label, "--label-column"), _cells(path, file, options.group_column, "--group-by")


def _faults(path: Path) -> dict[int, str]:
    """The fault of each row that a column such as "is_defective" calls faulty."""
    file, faults = import_extra("pyarrow.parquet", "parquet", "Reading Parquet").ParquetFile(path), dict[int, str]()
    for field in file.schema_arrow:
        if may_tell_faults(field.name) and not field.type.num_fields and "binary" not in str(field.type):
            cells = [cell or "" for cell in _cells(path, file, field.name, "")]
            said = faults_in_column(field.name, cells)
            faults = {row: said[cell] for row, cell in enumerate(cells) if cell in said} | faults
    return faults


def _cells(path: Path, file: Any, column: str | None, flag: str) -> list[str | None]:
    if column is None:
        return [None] * int(file.metadata.num_rows)
    if column not in file.schema_arrow.names:
        raise InputError(f'{path} has no column "{column}". Give {flag} one of {some(file.schema_arrow.names)}.')
    names = _class_names(file.schema_arrow).get(column)
    return [_label(value, names) for value in file.read([column])[column].to_pylist()]


def _label(value: Any, names: list[str] | None) -> str | None:
    if value is None or value == -1:
        return None
    return class_name(names[value] if names and value in range(len(names)) else str(value)) or None


def _unpack(path: Path, reporter: Reporter, folder: Path) -> None:
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    limit = SizeLimit(path, folder)
    rows: list[tuple[str | None, str | None]] = []
    try:
        file = parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        image, label, names = _columns(path, file.schema_arrow)
        with reporter.task(f"Unpacking {path.name}", file.metadata.num_rows) as advance:
            for batch in file.iter_batches(64, columns=[image, label] if label else [image]):
                for row in batch.to_pylist():
                    cell = row[image] if isinstance(row[image], dict) else {"bytes": row[image]}
                    content = cell.get("bytes") or b""
                    limit.add(len(content))
                    (folder / str(len(rows))).write_bytes(content)
                    rows.append((_label(row.get(label), names), None if content else cell.get("path")))
                advance(len(batch))
    except arrow.ArrowException as error:
        raise InputError(f"{path} is cut short or is not Parquet. Copy or download it again.") from error
    (folder / "rows.json").write_text(json.dumps(rows))
