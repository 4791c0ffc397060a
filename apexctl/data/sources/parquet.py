"""Reading Hugging Face Parquet files, whose rows hold encoded images."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from apexctl.data.sources.listing import Entry, Listing, Reading, Split, class_name, split_named
from apexctl.data.unpack_cache import SizeLimit, unpacked
from apexctl.errors import InputError, import_extra, some
from apexctl.progress import Reporter

_LABEL_COLUMNS = ("label", "fine_label", "labels", "class", "category")


def read_parquet(path: Path, shown_as: str, reading: Reading) -> Listing:
    folder = unpacked(path, partial(_unpack, path, reading.reporter))
    split = _split(path)
    rows = json.loads((folder / "rows.json").read_bytes())
    if (column := reading.options.label_column) and reading.purpose in ("train", "evaluate"):
        labels = [None] * len(rows) if column.lower() == "none" else _chosen_labels(path, column)
        rows = [(label, link) for label, (_, link) in zip(labels, rows, strict=True)]
    return Listing(
        [
            Entry(path.parent / (link or folder / str(row)), f"{shown_as}#{row}", label, split)
            for row, (label, link) in enumerate(rows)
        ]
    )


def _split(path: Path) -> Split | None:
    """From names such as "train-00000-of-00002.parquet" and "test/0000.parquet"."""
    return next(filter(None, map(split_named, [*re.split(r"[-_.]", path.stem), path.parent.name])), None)


def _columns(path: Path, schema: Any) -> tuple[str, str | None, list[str] | None]:
    """The image column, the label column, and the class names that integer labels stand for."""
    images = [field.name for field in schema if "binary" in str(field.type)]
    if not images:
        raise InputError(f"{path} has no column of encoded images; its columns are {some(schema.names)}.")
    names = _class_names(schema)
    label = next((column for column in (*_LABEL_COLUMNS, *names) if column in schema.names), None)
    return images[0], label, names.get(label or "")


def _class_names(schema: Any) -> dict[str, list[str]]:
    described = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    return {column: kind["names"] for column, kind in described.items() if "names" in kind}


def _chosen_labels(path: Path, column: str) -> list[str | None]:
    file = import_extra("pyarrow.parquet", "parquet", "Reading Parquet").ParquetFile(path)
    if column not in file.schema_arrow.names:
        raise InputError(
            f'{path} has no column "{column}". Give --label-column one of {some(file.schema_arrow.names)}.'
        )
    names = _class_names(file.schema_arrow).get(column)
    return [_label(value, names) for value in file.read([column])[column].to_pylist()]


def _label(value: Any, names: list[str] | None) -> str | None:
    if value is None or value == -1:
        return None
    return class_name(names[value] if names and value in range(len(names)) else str(value))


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
