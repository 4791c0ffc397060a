"""Filling a template. Everything that goes into one is escaped."""

import base64
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from apexctl.errors import counted
from apexctl.storage import open_output
from apexctl.version import __version__


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def write_page(template: str, output: Path, **context: Any) -> None:
    environment = Environment(
        loader=PackageLoader("apexctl.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = counted
    page = environment.get_template(template).render(version=__version__, **context)
    with open_output(output) as file:
        file.write(page.encode(errors="backslashreplace"))
