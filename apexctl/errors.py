"""Failures that a user can act on. Each message gives the cause and the way out."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class ApexError(Exception):
    """Something went wrong, and the message says what to do about it."""

    exit_code = 1


class InputError(ApexError):
    """The arguments, recipe, data or run folder cannot be used as given."""

    exit_code = 2


class ImageError(InputError):
    """One file cannot be read as an image."""


class ModelUnavailableError(InputError):
    """Pretrained weights are neither on this machine nor downloadable."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs the "{extra}" extra. In the apexctl folder, run: pip install ".[{extra}]"'
        ) from error


def some(names: Iterable[str], most: int = 5, separator: str = ", ") -> str:
    """The first few names for a message, and how many more there are."""
    names = list(names)
    if len(names) <= most + 1:  # "and 1 more" would take the room of the name
        return separator.join(names)
    return f"{separator.join(names[:most])} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "1 class" or "2,000 images"."""
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"
