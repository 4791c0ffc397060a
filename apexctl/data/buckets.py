"""Objects in a bucket, or behind any other address that fsspec knows: listed lazily, and read with retries."""

import io
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, TypeVar

from apexctl.errors import ApexError, ImageError, InputError, import_extra

Result = TypeVar("Result")

PATIENCE = 60.0
"""Seconds for which a store that has answered before is tried again."""
_ADDRESS = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0
_PAGE, _BLOCK = 1000, 4 * 2**20
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "Last-Modified", "created")
_FINAL = (FileNotFoundError, PermissionError, IsADirectoryError)


def is_address(text: str) -> bool:
    """Whether it starts as s3://bucket/key does."""
    return bool(_ADDRESS.match(text))


def without_secrets(address: str) -> str:
    """An address fit for rows and messages: without the password or the signature that it may carry."""
    if not is_address(address):
        return address
    address = re.sub(r"(?<=://)[^/:@]*:[^/]*@", "", address, count=1)
    return re.sub(r"(?i)([?&][\w-]*(?:pass|pwd|token|key|sig|secret|credential|auth)[\w-]*=)[^&]*", r"\1...", address)


@dataclass(frozen=True, slots=True)
class Object:
    """`key` is relative to the address that was opened, and empty if that names the object itself.

    `stamp` changes when the content does. Only a web server may leave `size` unknown.
    """

    key: str
    size: int | None
    stamp: str


class Bucket:
    """Everything at or under one address. Keys and endpoints come from the store's own variables and files."""

    def __init__(self, address: str) -> None:
        self.name = without_secrets(address).rstrip("/")
        fsspec = import_extra("fsspec", "buckets", f"Opening {self.name}")
        scheme = address.partition("://")[0].lower()
        self._is_s3, self._is_web = scheme in ("s3", "s3a"), scheme in ("http", "https")
        if self._is_s3 or self._is_web:
            import_extra("s3fs" if self._is_s3 else "aiohttp", "buckets", f"Opening {self.name}")
        try:
            self._store, root = fsspec.core.url_to_fs(
                address, **({} if self._is_web else {"use_listings_cache": False})
            )
        except ImportError as error:
            raise InputError(f"{self.name} needs another package. {error}.") from error
        except ValueError as error:
            raise InputError(f'"{scheme}://" is not a kind of address that can be opened, as s3:// is.') from error
        self._root: str = root if self._is_web else root.rstrip("/")
        self._answered = False

    def itself(self) -> Object | None:
        """The object that the address names, if it does not name a folder."""
        if self._is_s3 and "/" not in self._root:
            return None
        try:
            found = self._retrying(partial(self._store.info, self._root))
        except FileNotFoundError:
            if self._is_web:
                raise InputError(f"{self.name} cannot be fetched. Check the address and the network.") from None
            return None
        except PermissionError as error:
            raise self._refusal(error) from error
        return _object("", found) if found["type"] == "file" else None

    def objects(self) -> Iterator[Object]:
        """All that lie under the address, as the store lists them."""
        try:
            for found in self._s3_pages() if self._is_s3 else self._folders(self._root):
                if (key := found["name"][len(self._root) :].lstrip("/")) and not key.endswith("/"):
                    yield _object(key, found)
        except FileNotFoundError:
            return
        except PermissionError as error:
            raise self._refusal(error) from error

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes:
        """An object's bytes. Raises `ImageError` if this one cannot be had, and `ApexError` if the store is away."""
        # Else s3fs first asks for each object's size, which doubles the requests.
        options = {"max_concurrency": 1} if self._is_s3 else {}
        try:
            return bytes(
                self._retrying(partial(self._store.cat_file, self._path(key), start=start, end=end, **options))
            )
        except _FINAL as error:
            cause = "it is no longer there" if isinstance(error, FileNotFoundError) else str(error)
            raise ImageError(f"cannot be read: {cause}") from error

    def open(self, found: Object) -> IO[bytes]:
        """A file that fetches only the blocks that are read."""
        if found.size is None or found.size <= _BLOCK:
            return io.BytesIO(self.read(found.key))
        return io.BufferedReader(_Ranges(partial(self.read, found.key), found.size), _BLOCK)

    def write(self, key: str, content: bytes) -> None:
        """In a bucket, an object appears whole or not at all."""
        try:
            self._retrying(partial(self._store.pipe_file, self._path(key), content))
        except _FINAL as error:
            raise InputError(
                f"Could not write to {self.name}: {error}. Check that the bucket exists, and that your keys may write."
            ) from error

    def remove(self, key: str) -> None:
        try:
            self._retrying(partial(self._store.rm_file, self._path(key)))
        except FileNotFoundError:
            pass
        except PermissionError as error:
            raise self._refusal(error) from error

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}" if key else self._root

    def _refusal(self, error: OSError) -> InputError:
        return InputError(f"{self.name} refuses access: {error}. Check your keys, and what they are allowed to do.")

    def _s3_pages(self) -> Iterator[dict[str, Any]]:
        """fsspec's own listing holds a whole folder in memory, and would start again after a failure."""
        bucket, _, prefix = self._root.partition("/")
        request = {"Bucket": bucket, "Prefix": prefix and f"{prefix}/", "MaxKeys": _PAGE, **self._store.req_kw}
        while True:
            page = self._retrying(partial(self._store.call_s3, "list_objects_v2", **request))
            for each in page.get("Contents", ()):
                yield each | {"name": f"{bucket}/{each['Key']}", "size": each["Size"]}
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _folders(self, path: str) -> Iterator[dict[str, Any]]:
        for found in sorted(self._retrying(partial(self._store.ls, path, detail=True)), key=lambda each: each["name"]):
            if found["type"] != "directory":
                yield found
            elif found["name"].rstrip("/") != path.rstrip("/"):
                with suppress(FileNotFoundError):  # it was deleted meanwhile, and the walk must go on
                    yield from self._folders(found["name"])

    def _retrying(self, request: Callable[[], Result]) -> Result:
        """A store that has never answered is not waited for: the address or the keys are more likely wrong."""
        pause, deadline = _FIRST_PAUSE, None
        while True:
            try:
                result = request()
            except _FINAL:
                self._answered = True
                raise
            except Exception as error:  # each store's client raises types of its own
                if (status := getattr(error, "status", None)) in (401, 403, 410):  # from a web server
                    raise PermissionError(f"status {status}") from None
                cause = re.sub(r"\w+://\S+", lambda url: without_secrets(url[0]), str(error)) or type(error).__name__
                if not self._answered:
                    raise InputError(
                        f"{self.name} cannot be reached: {cause}. Check the address, the endpoint and your keys."
                    ) from error
                deadline = deadline or time.monotonic() + PATIENCE
                if time.monotonic() > deadline:
                    raise ApexError(f"{self.name} has stopped answering: {cause}. Run the command again.") from error
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._answered = True
                return result


def _object(key: str, found: dict[str, Any]) -> Object:
    version = next((str(found[name]).strip('"') for name in _VERSION_KEYS if found.get(name)), "")
    return Object(key, found.get("size"), f"{found.get('size')}-{version}")


class _Ranges(io.RawIOBase):
    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read, self._size, self._position = read, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        start, end = self._position, min(self._size, self._position + len(buffer))
        content = self._read(start, end) if start < end else b""
        if len(content) == self._size:  # a plain web server ignores the range
            content = content[start:end]
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
