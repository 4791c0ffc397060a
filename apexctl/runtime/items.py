"""What a detector is given to judge."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from apexctl.data.images.decode import read_bytes
from apexctl.data.images.in_memory import ImageInput


@dataclass(frozen=True)
class Item:
    """One picture, not yet read. `load` gives any image that a `Detector` takes, and may be called more than once.

    `name` becomes the verdict's `path`. `frame` and `time` place it in a stack or a video, and `path` is its file.

        Item("camera 1", lambda: pixels, frame=250, time=10.0)
    """

    name: str | None
    load: Callable[[], ImageInput]
    frame: int | None = None
    time: float | None = None
    path: Path | None = None

    @classmethod
    def of_file(cls, path: Path, name: str) -> Self:
        """The item that reads a file when it is loaded."""
        return cls(name, partial(read_bytes, path), path=path)


def as_item(image: "Item | ImageInput") -> Item:
    if isinstance(image, Item):
        return image
    if isinstance(image, str | os.PathLike):
        return Item.of_file(Path(image), os.fspath(image))
    return Item(None, lambda: image)
