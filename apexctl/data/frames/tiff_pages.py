"""Which directories of a TIFF file are pages, and which are thumbnails, masks or the levels of a pyramid."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from apexctl.errors import ImageError

_Tag = ExifTags.Base
_REDUCED, _MASK = 1, 4  # bits of NewSubfileType
_COMPARED, _MEAN_GAP, _WIDEST_GAP = (32, 32), 4, 32  # in pixels, and in levels of 255


@dataclass(frozen=True)
class _Directory:
    position: int
    width: int
    height: int
    kind: int

    def could_shrink_to(self, other: "_Directory") -> bool:
        """Whether `other` is smaller and, to within rounding, of the same shape."""
        skew = abs(self.width * other.height - self.height * other.width)
        return other.width < self.width and skew <= self.width + self.height


def find_pages(file: IO[bytes], decode: Callable[[int], Image.Image]) -> tuple[list[int], ImageError | None]:
    """The positions of the pages among the directories, and the reason if some more cannot be reached."""
    directories: list[_Directory] = []
    try:
        directories.extend(_directories(file))
        damage = None
    except ImageError as error:
        damage = error
    widest = max((each.width for each in directories), default=0)
    pages: list[_Directory] = []
    for each in directories:
        marked = each.kind & _MASK or (each.kind & _REDUCED and each.width < widest)
        # Not every writer marks a pyramid's levels, so a smaller page of the same shape is compared with the last.
        if not (marked or (pages and pages[-1].could_shrink_to(each) and _alike(pages[-1], each, decode))):
            pages.append(each)
    return [page.position for page in pages], damage


def _directories(file: IO[bytes]) -> Iterator[_Directory]:
    file.seek(0)
    header = file.read(16)
    header = header if 43 in header[2:4] else header[:8]  # BigTIFF's is the longer
    offset, seen, promised = ImageFileDirectory_v2(header).next, set[int](), 0
    while offset and offset not in seen:
        tags = ImageFileDirectory_v2(header)
        tags.next = -1  # Pillow only warns of a directory that is cut short, and leaves this as it was
        try:
            file.seek(offset)
            tags.load(file)
            kind = tags.get(_Tag.NewSubfileType, 0) | (_REDUCED if tags.get(_Tag.SubfileType) == 2 else 0)
            directory = _Directory(len(seen), int(tags[_Tag.ImageWidth]), int(tags[_Tag.ImageLength]), kind)
        except (KeyError, OSError, OverflowError, TypeError, ValueError) as error:
            raise ImageError("the file is cut short, and its later pages are lost") from error
        yield directory
        if stated := re.match(r"ImageJ=.*\simages=(\d+)", str(tags.get(_Tag.ImageDescription)), re.DOTALL):
            promised = int(stated[1])
        seen.add(offset)
        if (offset := tags.next) < 0 and len(seen) > 1:
            raise ImageError("the file is cut short, and its later pages are lost")
        offset = max(offset, 0)  # a lone page with one bad tag is a picture that viewers show
    if promised > len(seen):
        raise ImageError(f"only {len(seen)} of its {promised} ImageJ slices are TIFF pages; save it as OME-TIFF")


def _alike(first: _Directory, second: _Directory, decode: Callable[[int], Image.Image]) -> bool:
    try:
        large, small = (decode(each.position).convert("RGB") for each in (first, second))
    except ImageError:
        return False
    pair = (large.resize(small.size), small)
    gap = np.abs(np.subtract(*(np.asarray(each.resize(_COMPARED), np.int16) for each in pair)))
    return bool(gap.mean() <= _MEAN_GAP and gap.max() <= _WIDEST_GAP)
