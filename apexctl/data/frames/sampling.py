"""What every reader of frames gives, and which of the frames `--every` keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from PIL import Image

from apexctl.errors import ImageError

_SLACK = 1e-6  # of a step, so that 0.6 / 0.2 counts as 3


@dataclass(frozen=True, slots=True)
class Frame:
    """One picture of a file that holds several. `index` counts from 0, and `time` is in seconds from the start.

    `load` gives the picture or raises `ImageError`, on any thread and after the file is closed.
    """

    index: int
    time: float | None
    load: Callable[[], Image.Image]


def failing(error: ImageError) -> Callable[[], NoReturn]:
    """A `load` for something that is already known to be unreadable."""

    def load() -> NoReturn:
        raise error

    return load


class Sampler:
    """Call it with each frame's time, in order: true for the first frame in each span of `every` seconds."""

    def __init__(self, every: float | None) -> None:
        self._every = every
        self._span: int | None = None

    def __call__(self, time: float | None) -> bool:
        if not self._every or time is None:
            return True
        # Any change of span counts, because the clock of a spliced recording can jump back.
        last, self._span = self._span, math.floor(time / self._every + _SLACK)
        return self._span != last
