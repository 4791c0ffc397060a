"""Results as JSON, alike on the command line and over HTTP."""

import dataclasses
import json
import os
from typing import Any


def fields_of(result: Any) -> dict[str, Any]:
    """A dataclass by its JSON keys. `class_` carries an underscore only because Python keeps the word for itself."""
    return {field.name.rstrip("_"): getattr(result, field.name) for field in dataclasses.fields(result) if field.repr}


def to_json(document: Any, indent: int | None = None) -> str:
    """JSON text for plain values, dataclasses and paths."""
    return json.dumps(document, indent=indent, default=_plain, allow_nan=False)


def _plain(value: Any) -> Any:
    return fields_of(value) if dataclasses.is_dataclass(value) else os.fspath(value)
