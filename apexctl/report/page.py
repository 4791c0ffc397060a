"""Filling a template. Everything that goes into one is escaped."""

import base64
import hashlib
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from apexctl.errors import counted
from apexctl.storage import open_output
from apexctl.version import __version__


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def write_page(template: str, output: Path, *, script: str | None = None, **context: Any) -> None:
    """Write a page that loads nothing from outside, and can run no code but the `script` among the templates."""
    loader = PackageLoader("apexctl.report")
    environment = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = counted
    code = loader.get_source(environment, script)[0].replace("\r\n", "\n") if script else ""
    code_hash = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    page = environment.get_template(template).render(version=__version__, code=code, code_hash=code_hash, **context)
    with open_output(output) as file:
        file.write(page.encode(errors="backslashreplace"))
