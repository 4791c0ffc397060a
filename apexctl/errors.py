"""Failures that a user can act on. Each message gives the cause and the way out."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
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


class NotInstalledError(InputError, ImportError):
    """The light install was asked for something that only the full one does."""


_FULL_INSTALL_ONLY = frozenset(
    {"accelerate", "huggingface_hub", "joblib", "matplotlib", "onnx", "pooch", "pydantic", "scipy", "sklearn"}
    | {"torch", "torchvision", "transformers"}
)


@contextmanager
def needing_full_install(purpose: str, way_out: str = "") -> Iterator[None]:
    """Turn a failure to import a library that the light install lacks into a message that says what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in _FULL_INSTALL_ONLY:
            raise
        raise NotInstalledError(
            f"{purpose} needs the full install, and {error.name} is missing here. "
            + (way_out or "In the apexctl folder, run: pip install .")
        ) from error


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        project = "." if find_spec("torch") else "./runtime"
        raise InputError(
            f'{purpose} needs the "{extra}" extra. In the apexctl folder, run: pip install "{project}[{extra}]"'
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
