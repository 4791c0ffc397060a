"""Fetching a benchmark: bounded retries, checksums, a second source, and nothing half-installed."""

import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

import pooch
from filelock import FileLock
from huggingface_hub import HfApi, RepoFile, hf_hub_url

from apexctl.data.benchmarks.catalogue import Benchmark
from apexctl.data.benchmarks.on_disk import has_files
from apexctl.errors import ApexError
from apexctl.progress import Advance, Reporter
from apexctl.storage import discard_drafts, staged

ATTEMPTS = 3
STALL_SECONDS = 30.0
PAUSE_SECONDS = 2.0
_PARQUET_BRANCH = "refs/convert/parquet"


class _File(NamedTuple):
    url: str
    checksum: str | None
    name: str


class _SourceError(Exception):
    """One source did not deliver."""


class _Bar:
    """The progress bar that pooch expects. It learns the size only once the server has answered."""

    def __init__(self, advance: Advance) -> None:
        self.advance, self.total, self.done = advance, 0, 0

    def update(self, size: int) -> None:
        self.done += size
        self.advance(size / self.total if self.total else 0, f"{self.done / 1e6:,.0f} MB")

    def reset(self) -> None:
        self.done = self.total = 0

    def close(self) -> None:
        pass


def _retrieve(url: str, known_hash: str | None, target: Path, reporter: Reporter) -> None:
    pooch.get_logger().setLevel("ERROR")
    for attempt in range(1, ATTEMPTS + 1):
        try:
            with reporter.task(f"Downloading {target.name}", 1) as advance:
                downloader = pooch.HTTPDownloader(_Bar(advance), chunk_size=2**16, timeout=STALL_SECONDS)
                pooch.retrieve(url, known_hash, target.name, target.parent, downloader=downloader)
            return
        except (OSError, ValueError) as error:
            cause = "what arrived has the wrong checksum" if "hash of downloaded" in str(error) else _brief(error)
            if attempt == ATTEMPTS:
                raise _SourceError(f"{url}: {cause}") from error
            reporter.warn(f"{url}: {cause}; trying again.")
            time.sleep(PAUSE_SECONDS * attempt)


def _brief(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code}"
    return getattr(error, "strerror", None) or "the connection failed or stalled"


def _listing(repository: str) -> list[object]:
    """The hub client takes no timeout, so it runs on a thread that can be left behind without delaying the exit."""
    answer: Future[list[object]] = Future()

    def ask() -> None:
        try:
            tree = HfApi().list_repo_tree(repository, recursive=True, revision=_PARQUET_BRANCH, repo_type="dataset")
            answer.set_result(list(tree))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return answer.result(STALL_SECONDS)


def _mirror_files(repository: str, folder: str) -> Iterator[_File]:
    """The Parquet files that the hub lists."""
    try:
        tree = _listing(repository)
    except Exception as error:  # the hub client raises its HTTP library's errors as they come
        raise _SourceError(f"Hugging Face data set {repository}: {_brief(error)}") from error
    found = [f for f in tree if isinstance(f, RepoFile) and f.path.startswith(folder) and f.path.endswith(".parquet")]
    if not found:
        raise _SourceError(f"Hugging Face data set {repository}: it has no Parquet files")
    for file in found:
        url = hf_hub_url(repository, file.path, repo_type="dataset", revision=_PARQUET_BRANCH)
        yield _File(url, f"sha256:{file.lfs.sha256}" if file.lfs else None, "-".join(file.path.split("/")[-2:]))


def download(benchmark: Benchmark, folder: Path, reporter: Reporter) -> None:
    """Fill `folder`, which must be missing or empty. Of two processes that want it, one downloads."""
    sources: list[Iterable[_File]] = [[_File(str(benchmark.url), f"md5:{benchmark.md5}", str(benchmark.archive))]]
    sources += [_mirror_files(*benchmark.mirror)] if benchmark.mirror else []
    folder.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    with reporter.task(f"Fetching {benchmark.name}"), FileLock(folder.with_name(f".{folder.name}.lock")):
        if has_files(folder):
            return
        discard_drafts(folder)
        for source in sources:
            try:
                with staged(folder) as draft:
                    for url, known_hash, name in source:
                        _retrieve(url, known_hash, draft / name, reporter)
                return
            except _SourceError as error:
                failures.append(str(error))
    raise ApexError(
        f"Could not download {benchmark.name}. {'. '.join(failures)}. "
        f"Download {benchmark.url} by hand and put it at {folder / str(benchmark.archive)}"
    )
