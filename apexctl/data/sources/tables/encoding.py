"""A table's text. Bytes that are not UTF-8 are kept as they are, and judged only in the cells that get used."""

import codecs
import contextlib
import re
from pathlib import Path

from apexctl.errors import InputError

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_RAW_BYTE = re.compile("[\udc80-\udcff]")
# Western words have an accent or two among plain letters. Other code pages, misread, give runs of accents and signs.
_ACCENTS = "[À-ÖØ-öø-ÿŒœŠšŽž]{1,2}"
_WESTERN = re.compile(
    f"(?<=[A-Za-z]){_ACCENTS}|{_ACCENTS}(?=[A-Za-z])|(?<![^ -~])[\xa0\xad°ºªµ²³×£€®™«»\u2013\u2014\u2019àé](?![^ -~])"
)
_CODE_PAGES = ("cp1250", "cp1251", "gbk", "cp932", "cp949", "big5")


def read_text(path: Path, shown_as: str, stated: str | None) -> str:
    """A byte-order mark decides, then the stated encoding; the default is UTF-8."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _BOMS.items() if content.startswith(mark)), None)
    if not encoding and not stated and content[:200].count(0) > 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    if encoding:
        text = content.decode(encoding, errors="replace")
    elif stated and not content.startswith(codecs.BOM_UTF8):
        text = _as_stated(content, shown_as, stated)
    else:
        text = content.decode(errors="surrogateescape")
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def _as_stated(content: bytes, shown_as: str, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise InputError(f'"{encoding}" is not an encoding. Give --encoding a name such as cp1251 or gbk.') from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{shown_as} line {line} is not {encoding}. Mend it, or give another --encoding.") from error


def is_legacy(cell: str) -> bool:
    return _RAW_BYTE.search(cell) is not None


def as_western(cell: str) -> str:
    """A cell that is not UTF-8, read as Windows-1252. Cell by cell, because different tools append to one list."""
    return cell.encode(errors="surrogateescape").decode("cp1252", errors="replace").strip() if is_legacy(cell) else cell


def check_legacy(cells: dict[str, int], shown_as: str) -> str | None:
    """Refuse cells, given with their lines, that Windows-1252 would garble. If it may be right, return a warning."""
    legacy = [(cell, line) for cell, line in cells.items() if is_legacy(cell)]
    for cell, line in legacy:
        if not _WESTERN.sub("", as_western(cell)).isascii():
            raise InputError(
                f"{shown_as} line {line} is not UTF-8, and hardly Windows-1252: it reads {_spellings(cell)}. "
                "Name its encoding with --encoding, or mend the line and save the table as UTF-8."
            )
    if not legacy:
        return None
    cell, line = legacy[0]
    return (
        f'{shown_as} is not UTF-8, so it was read as Windows-1252, with "{as_western(cell)}" on line {line}. '
        "If that is wrong, name its encoding with --encoding."
    )


def _spellings(cell: str) -> str:
    content = cell.encode(errors="surrogateescape")
    spellings = [f'"{content.decode(errors="replace")}" in UTF-8', f'"{as_western(cell)}" in cp1252']
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            spellings.append(f'"{content.decode(encoding)}" in {encoding}')
    return ", ".join(spellings)
