"""Reading and writing files so that a crash never leaves half of one."""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, TypeVar

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from apexctl.errors import ApexError, InputError

Value = TypeVar("Value")

_PARTIAL = ".partial"
RESTORE = "Restore it from a copy, or train again with --force."


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def size_on_disk(path: Path) -> int:
    """The bytes of a file, or of all the files in a folder."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a place beside `path` for a file or a folder, and rename it into `path` on success."""
    draft = path.with_name(f".{path.name[:64]}.{uuid.uuid4().hex[:8]}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_file():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        elif path.is_dir():
            remove(path)
        draft.replace(path)
    except (OSError, SafetensorError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ApexError(
            f"Could not write {path}: {cause}. Check the free space and permissions, then run the command again."
        ) from error
    finally:
        if os.path.lexists(draft):
            remove(draft)


@contextmanager
def open_output(path: Path) -> Iterator[BinaryIO]:
    """A place that the user named. A file appears whole, behind any link; a pipe or a device is streamed into."""
    if _is_stream(path):
        with path.open("ab") as stream:
            yield stream
    else:
        target = Path(os.path.realpath(path)) if path.is_symlink() else path
        with staged(target) as draft, draft.open("wb") as file:
            if target.exists():
                with suppress(OSError):  # some file systems have no modes
                    shutil.copymode(target, draft)
            yield file


def _is_stream(path: Path) -> bool:
    """/dev/stdout and its like are streams even where the shell has sent them to a file."""
    if not path.exists():
        return False
    while path.is_file() and not re.fullmatch(r"/dev/fd|/proc/\d+/fd", path.parent.resolve().as_posix()):
        if not path.is_symlink():
            return False
        path = path.parent / path.readlink()
    return True


def link_to_twin(path: Path, twin: Path) -> None:
    """Make `path` a hard link to `twin`, whose content is the same. Nothing is ever changed in place, so it is safe."""
    with suppress(ApexError), staged(path) as draft:  # where there are no hard links, the copy stays
        draft.hardlink_to(twin)


def discard_drafts(path: Path) -> None:
    """Delete what killed processes left of `path`, whose name may be a pattern. Call it under a lock."""
    for draft in path.parent.glob(f".{path.name}.*{_PARTIAL}"):
        remove(draft)


def write_text(path: Path, text: str) -> None:
    with staged(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, document: Any, indent: int | None = 1) -> None:
    write_text(path, json.dumps(document, indent=indent, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). {RESTORE}") from error


def write_bytes(path: Path, content: bytes) -> None:
    with staged(path) as draft:
        draft.write_bytes(content)


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]], notes: Any = None) -> None:
    """Write a safetensors file, with `notes` as JSON inside it."""
    plain = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_bytes(path, safetensors.numpy.save(plain, None if notes is None else {"notes": json.dumps(notes)}))


class Stored(dict[str, Value]):
    """The content of one safetensors file, or `only` some of it. Asking for what it lacks names the file and key."""

    framework: ClassVar[str]

    def __init__(self, path: Path, only: Collection[str] | None = None) -> None:
        self.path = path
        try:
            with safe_open(path, framework=self.framework) as file:
                names = [name for name in file.keys() if only is None or name in only]  # noqa: SIM118
                super().__init__({name: self._own(file.get_tensor(name)) for name in names})
                self.notes: Any = json.loads((file.metadata() or {}).get("notes", "null"))
        except (OSError, SafetensorError, ValueError) as error:
            raise InputError(f"{path} is missing or damaged ({error}). {RESTORE}") from error

    def _own(self, value: Value) -> Value:
        """The value, in memory that does not change with the file."""
        return value

    def __missing__(self, name: str) -> Value:
        raise InputError(f'{self.path} has no tensor "{name}". {RESTORE}')

    def under(self, prefix: str) -> dict[str, Value]:
        """The values whose names start with `prefix`, named without it."""
        return {name.removeprefix(prefix): value for name, value in self.items() if name.startswith(prefix)}


class StoredArrays(Stored[NDArray[Any]]):
    framework = "np"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def verify(path: Path, expected: str) -> None:
    """Refuse a file that is not the one whose checksum was recorded."""
    _compare(path, checksum(path) if path.is_file() else None, expected)


def read_verified(path: Path, expected: str) -> bytes:
    """The bytes of a file, if those very bytes have the checksum."""
    content = path.read_bytes() if path.is_file() else None
    _compare(path, None if content is None else hashlib.sha256(content).hexdigest(), expected)
    return content or b""


def _compare(path: Path, found: str | None, expected: str) -> None:
    if found is None:
        raise InputError(f"{path} is missing. {RESTORE}")
    if found != expected:
        raise InputError(f"{path} is damaged, or belongs to another run: its checksum differs. {RESTORE}")
