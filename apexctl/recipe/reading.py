"""Recipes and settings from TOML files and from the command line."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from apexctl.errors import InputError
from apexctl.locations import shipped_recipes
from apexctl.recipe.checked import Recipe, Settings, flatten, implied, validate

PAPER_RECIPES = ("cifar100", "cifar10", "imagenet100")


def parse_assignments(assignments: Iterable[str]) -> Settings:
    """Read key=value pairs. A value is TOML, or else plain text; "none" unsets a key."""
    settings: Settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f'--set got "{assignment}"; it needs key=value, such as batch_size=128.')
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            settings[key] = None if text.lower() == "none" else text
    return settings


def _read(name_or_file: str) -> Settings:
    shipped = shipped_recipes()
    path = shipped.get(name_or_file, Path(name_or_file).expanduser())
    if not path.is_file():
        raise InputError(f'There is no recipe "{name_or_file}". Give a TOML file, or one of: {", ".join(shipped)}.')
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        settings = flatten(tomllib.loads("\n".join(text.splitlines())))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text, as TOML requires. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    if not settings:
        raise InputError(f'{path} sets nothing. Start it from a shipped recipe, as in: base = "frozen"')
    if (base := settings.pop("base", None)) is None:
        return implied(settings)
    if str(base) not in shipped:
        raise InputError(f'{path} has base "{base}"; it must be one of: {", ".join(shipped)}.')
    return _read(base) | implied(settings)


def load_recipe(name_or_file: str | Path, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """A shipped recipe or a TOML file, with `overrides` by dotted key."""
    settings = _read(str(name_or_file))
    return validate(settings | implied(overrides or {}, settings.get("strategy")), f'The recipe "{name_or_file}"')
