"""Unpacking zip and tar files within limits. No link is ever created."""

import contextlib
import gzip
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from pathlib import Path, PureWindowsPath
from typing import IO

from apexctl.data.unpack_cache import SizeLimit
from apexctl.errors import InputError
from apexctl.progress import Advance, Reporter

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_UTF8_FLAG = 0x800
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


def extract(archive: Path, folder: Path, reporter: Reporter) -> None:
    try:
        with reporter.task(f"Unpacking {archive.name}", archive.stat().st_size) as advance:
            (_extract_zip if archive.suffix.lower() == ".zip" else _extract_tar)(archive, folder, advance)
    except _DAMAGE as error:
        raise InputError(f"{archive} is cut short or is not an archive. Copy or download it again.") from error
    except RuntimeError as error:
        raise InputError(
            f"{archive} has a password or an unusual compression. Unpack it yourself and give the folder."
        ) from error


def _target(archive: Path, folder: Path, member: str) -> Path:
    # Windows rules are the stricter ones: they know both separators, and drives.
    path = PureWindowsPath(member)
    if path.anchor or ".." in path.parts:
        raise InputError(f'{archive} would write "{member}" outside its folder. Pack it again with relative paths.')
    return folder.joinpath(*path.parts)


def _write(source: IO[bytes], target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        shutil.copyfileobj(source, file)


def _zip_name(member: zipfile.ZipInfo) -> str:
    """macOS and Linux write UTF-8 names without saying so."""
    if not member.flag_bits & _UTF8_FLAG:
        with contextlib.suppress(UnicodeError):
            return member.filename.encode("cp437").decode("utf-8")
    return member.filename


def _extract_zip(archive: Path, folder: Path, advance: Advance) -> None:
    with zipfile.ZipFile(archive) as file:
        members = [(member, _target(archive, folder, _zip_name(member))) for member in file.infolist()]
        SizeLimit(archive, folder).add(sum(member.file_size for member, _ in members))
        for member, target in members:
            if member.filename.endswith(("/", "\\")):
                target.mkdir(parents=True, exist_ok=True)
            elif not stat.S_ISLNK(member.external_attr >> 16):
                _write(file.open(member), target)
            advance(member.compress_size)


def _extract_tar(archive: Path, folder: Path, advance: Advance) -> None:
    limit, done = SizeLimit(archive, folder), 0
    with archive.open("rb") as raw, tarfile.open(fileobj=raw) as file:
        links = []
        for member in file:
            target = _target(archive, folder, member.name)
            limit.add(member.size)
            if member.isdir():
                target.mkdir(parents=True, exist_ok=True)
            elif member.isfile() and (content := file.extractfile(member)):
                _write(content, target)
            elif member.islnk() or member.issym():
                links.append((target, (folder if member.islnk() else target.parent) / member.linkname))
            advance(raw.tell() - done)
            done = raw.tell()
    for target, link in links:
        original = link.resolve()
        if original.is_relative_to(folder.resolve()) and original.is_file() and not target.exists():
            limit.add(original.stat().st_size)
            _write(original.open("rb"), target)
