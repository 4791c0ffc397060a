"""A bucket to learn from is fetched once into the cache, and read from there as any folder is."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath, PureWindowsPath
from urllib.parse import urlsplit

from apexctl.data.buckets import Bucket, Object
from apexctl.data.frames.live import is_live
from apexctl.data.parallel import in_parallel
from apexctl.data.sources.listing import Listing, Reading, report_skipped
from apexctl.data.sources.readers import read_path
from apexctl.data.unpack_cache import GIB, cached_folder
from apexctl.errors import ImageError, InputError
from apexctl.locations import cache_root
from apexctl.progress import Reporter

_CONNECTIONS = 8


def read_bucket(address: str, shown_as: str, reading: Reading) -> Listing:
    """List a bucket's folder, archive or file, as `read_path` lists a local one."""
    listing = read_path(_fetched(address, reading.reporter), shown_as, reading)

    def restored(name: str) -> str:
        """Joined as a path, the name has lost one of its two slashes."""
        return name.replace(str(Path(shown_as)), shown_as, 1)

    entries = [replace(entry, name=restored(entry.name)) for entry in listing.entries]
    return Listing(entries, [(restored(name), reason) for name, reason in listing.skipped])


def _fetched(address: str, reporter: Reporter) -> Path:
    """The local copy of a file or a folder. It is fetched again if any object has changed."""
    if is_live(address):
        raise InputError("Only `predict` takes a live stream. Record some of it to a video file, and give that.")
    bucket = Bucket(address)
    objects = [lone] if (lone := bucket.itself()) else list(bucket.objects())
    if not objects:
        raise InputError(f"There is nothing at {bucket.name}. Check the address.")
    if lone and lone.size is None:
        raise InputError(f"{bucket.name} does not say how long it is. Download it, and give the file.")
    report_skipped(((each.key, "a key that is no file name") for each in objects if not _is_plain(each.key)), reporter)
    objects = [each for each in objects if _is_plain(each.key)]
    name = PurePosixPath(urlsplit(bucket.name).path).name
    name = name if name and _is_plain(name) else "files"

    def fill(folder: Path) -> None:
        size, free = sum(each.size or 0 for each in objects), shutil.disk_usage(folder).free
        if size > free:
            raise InputError(
                f"{bucket.name} holds {size / GIB:.1f} GiB, and {cache_root()} has {free / GIB:.1f} GiB free. "
                "Give a smaller part of it, or set APEXCTL_CACHE to a folder on a larger disk."
            )
        with reporter.task(f"Fetching {bucket.name}", size) as advance:
            for done in in_parallel(partial(_fetch, bucket, folder / name), objects, chunk=1, workers=_CONNECTIONS):
                advance(done)

    return cached_folder((bucket.name, objects), fill) / name


def _is_plain(key: str) -> bool:
    """Whether it stays inside a folder, under the stricter rules of Windows."""
    path = PureWindowsPath(key)
    return not path.anchor and ".." not in path.parts and "\0" not in key


def _fetch(bucket: Bucket, root: Path, found: Object) -> int:
    target = root / found.key
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with bucket.open(found) as source, target.open("wb") as file:
            shutil.copyfileobj(source, file)
    except ImageError as error:
        raise InputError(f"{bucket.name}/{found.key} {error}. Check your keys, and run the command again.") from error
    return found.size or 0
