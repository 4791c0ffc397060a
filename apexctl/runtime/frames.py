"""From files to items: one for a picture, and one for each frame of a video or a stack."""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from PIL import Image

from apexctl.data.files import File
from apexctl.data.frames.sampling import Frame, failing
from apexctl.data.frames.stacks import open_stack
from apexctl.data.frames.video import HEAD_BYTES, is_video, video_frames
from apexctl.data.images.decode import MAX_PIXELS, ORIGINAL
from apexctl.data.images.in_memory import FirstPage, ImageInput, pixels_of
from apexctl.data.parallel import in_parallel
from apexctl.errors import ImageError
from apexctl.runtime.items import Item, as_item

_READERS, _MOST_READ_AHEAD = 8, 16 * 2**20  # bytes of one file


def frame_items(name: str | None, frames: Iterable[Frame], path: Path | None = None) -> Iterator[Item]:
    """An item for each frame. If some were lost, one more follows that has no `frame` and gives the error."""
    try:
        for frame in frames:
            yield Item(name, frame.load, frame.index, frame.time, path)
    except ImageError as error:
        yield Item(name, failing(error), path=path)


def items_in_bytes(
    name: str | None, content: bytes, version: int, max_pixels: int = MAX_PIXELS
) -> tuple[int, Iterator[Item]]:
    """How many items an image file gives at most, and the items. A stack's frames are decoded only as they are drawn.

    `version` is that of the detector's decoder. A frame of over `max_pixels` loads as a `TooLargeError`. The bytes
    may be a stranger's, so they never reach FFmpeg: a video is one item, which is not a readable image.
    """
    if stack := open_stack(io.BytesIO(content), version, max_pixels):
        return stack.count + bool(stack.damage), frame_items(name, stack.frames())
    return 1, iter([Item(name, lambda: content)])


def items_in_file(file: File, version: int, every: float | None = None) -> Iterator[Item]:
    """The items of a picture, a stack or a video, which is sampled `every` so many seconds. There is at least one."""
    try:
        with file.open() as opened:
            if is_video(file.name.partition("?")[0] if file.path is None else file.name, opened.read(HEAD_BYTES)):
                yield from frame_items(file.name, video_frames(opened, every), file.path)
                return
            if file.path and isinstance(opened, io.BufferedReader):
                stack, still = open_stack(opened, version), Item.of_file(file.path, file.name)
            else:  # it is fetched once, or is a pipe that can be read only once
                opened.seek(0)
                content = opened.read()
                stack, still = open_stack(io.BytesIO(content), version), Item(file.name, lambda: content)
            yield from frame_items(file.name, stack.frames(every), file.path) if stack else [still]
    except (ImageError, OSError) as error:
        cause = error if isinstance(error, ImageError) else ImageError(f"cannot be read: {error.strerror}")
        yield Item(file.name, failing(cause), path=file.path)


def read_ahead(files: Iterable[File], version: int, every: float | None) -> Iterator[Iterator[Item]]:
    """Each file's items. The next few files are opened on threads, which hides the wait for a bucket or a share."""

    def started(file: File) -> Iterator[Item]:
        items = items_in_file(file, version, every)
        small = not is_video(file.name) and file.size() <= _MOST_READ_AHEAD
        return chain(list(islice(items, 2)), items) if small else items  # a still's second step closes its file

    return in_parallel(started, files, chunk=1, workers=_READERS)


def items_of(image: "Item | ImageInput", version: int) -> Iterator[Item]:
    """The items of whatever a `Detector` is given. Only a path or a file's bytes can hold several."""
    if isinstance(image, str | os.PathLike):
        return items_in_file(File.local(Path(image), os.fspath(image)), version)
    if isinstance(image, bytes) and not isinstance(image, FirstPage):
        return items_in_bytes(None, image, version)[1]
    return iter([as_item(image)])


def for_keeping(item: Item, *, picture: bool, longest_side: int | None = None) -> Item:
    """The item in a form that is small, and can go to another process. With `picture`, it can still be shown."""
    if item.path and item.frame is None:
        return Item.of_file(item.path, item.name or "")
    encoded = io.BytesIO()
    with suppress(ImageError):
        if picture:
            image = Image.fromarray(pixels_of(item.load(), ORIGINAL))
            image.thumbnail((longest_side, longest_side) if longest_side else image.size)
            image.save(encoded, "JPEG", quality=92)
    return replace(item, load=partial(bytes, encoded.getvalue()))
