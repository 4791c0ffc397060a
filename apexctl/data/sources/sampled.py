"""Videos and stacks to learn from: their frames are sampled once into the cache, grouped by stretches of time."""

import json
import math
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from apexctl.data.frames.sampling import Frame
from apexctl.data.frames.stacks import open_stack
from apexctl.data.frames.video import HEAD_BYTES, is_video, seconds_of, video_frames
from apexctl.data.images.decode import ORIGINAL, VERSION
from apexctl.data.images.in_memory import as_png
from apexctl.data.parallel import in_parallel
from apexctl.data.sources.listing import Entry, Listing, Reading
from apexctl.data.unpack_cache import GIB, unpacked
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.locations import cache_root

FRAMES = 500
"""Without `every`, at most about this many are sampled from all of a source's videos together."""
STRETCHES = 10
"""The fewest groups that a class's frames are cut into, so that some can calibrate and some test."""
_FORETELLING = 20  # frames, whose size tells that of all
_ALWAYS_STILL = (".jpg", ".jpeg", ".bmp")


def takes_frames(moving: int, still: int, reading: Reading) -> bool:
    """Whether to learn from frames. Unasked, one stray clip must not outweigh a folder of photos."""
    return moving > 0 and (moving >= still or reading.options.every is not None)


def with_frames(listing: Listing, reading: Reading) -> Listing:
    """The listing with each video and stack replaced by its frames."""
    entries, reporter = listing.entries, reading.reporter
    candidates = [each.path for each in entries if not each.mask and not each.path.name.lower().endswith(_ALWAYS_STILL)]
    lengths = {path: seconds for path in candidates if (seconds := _length(path)) is not None}
    moving = [entry for entry in entries if entry.path in lengths]
    if not takes_frames(len(moving), len(entries) - len(moving), reading):
        if moving:
            reporter.warn(
                f"Among these pictures, {counted(len(moving), 'file')} of several frames will give one at most: "
                f"{some(entry.name for entry in moving)}. To use all, add --every 0."
            )
        return listing

    every = usual_every(sum(lengths.values())) if reading.options.every is None else reading.options.every
    files, found, skipped = Counter((entry.label, entry.split) for entry in moving), [], list(listing.skipped)
    for entry in entries:
        if entry.path not in lengths:
            found.append(entry)
            continue
        # A stack has few enough frames to take them all, unless told otherwise.
        step = every if lengths[entry.path] else reading.options.every
        frames, faults = _sampled(entry, step, lengths[entry.path], reading)
        skipped += [(entry.name if index is None else f"{entry.name}#{index}", why) for index, why in faults]
        stretches = math.ceil(STRETCHES / files[entry.label, entry.split])
        for position, path in enumerate(frames):
            group = entry.group or f"{entry.name}, stretch {1 + position * stretches // len(frames)}"
            found.append(replace(entry, path=path, name=f"{entry.name}#{path.stem}", group=group))
    pace = f", one in every {every:g} s of video (see --every)" if every and any(lengths.values()) else ""
    taken = len(found) - len(entries) + len(moving)
    reporter.note(f"Took {counted(taken, 'frame')} from {counted(len(moving), 'file')}{pace}.")
    return Listing(found, skipped)


def usual_every(seconds: float) -> float:
    """The least round step that gives no more than `FRAMES`. Being round, it seldom moves when a clip is added."""
    steps = (digit * 10.0**power for power in range(-2, 9) for digit in (1, 2, 5))
    return next(step for step in steps if seconds / step <= FRAMES)


def _length(path: Path) -> float | None:
    """A video's seconds; 0 for a stack, or a video that cannot be opened; None for anything else."""
    if not os.path.isfile(path):  # noqa: PTH113  # reading a pipe would use it up
        return None
    try:
        with path.open("rb") as file:
            if is_video(path.name, file.read(HEAD_BYTES)):
                return seconds_of(file)
            return 0 if (stack := open_stack(file)) and stack.count else None
    except ImageError:
        return 0
    except OSError:
        return None


def _sampled(
    entry: Entry, every: float | None, seconds: float, reading: Reading
) -> tuple[list[Path], list[tuple[int | None, str]]]:
    """The files of its frames in order, and the frame and cause of each fault."""

    def fill(folder: Path) -> None:
        faults: list[tuple[int | None, str]] = []
        free, written, done = shutil.disk_usage(folder).free, 0, 0.0
        with reading.reporter.task(f"Sampling {entry.name}", seconds or None) as advance, entry.path.open("rb") as file:
            frames = _frames(file, entry.path.name, every, faults)
            for count, (frame, saved) in enumerate(in_parallel(partial(_save, folder), frames, chunk=1), 1):
                if isinstance(saved, ImageError):
                    faults.append((frame.index, str(saved)))
                    continue
                advance((frame.time or 0) - done)
                written, done = written + saved, frame.time or 0
                share = min(1, done / seconds) if count >= _FORETELLING and seconds and done > 0 else 1
                _check_room(entry.name, written / share, free)
        (folder / "faults.json").write_text(json.dumps(faults))

    folder = unpacked(entry.path, fill, variant=("frames", every or 0, VERSION))
    frames = sorted(folder.glob("*.png"), key=lambda path: int(path.stem))
    return frames, json.loads((folder / "faults.json").read_bytes())


def _check_room(name: str, needed: float, free: int) -> None:
    if needed > free:
        raise InputError(
            f"The frames of {name} would take about {needed / GIB:.1f} GiB, and {cache_root()} has {free / GIB:.1f} "
            "GiB free. Take fewer with --every SECONDS, or set APEXCTL_CACHE to a folder on a larger disk."
        )


def _frames(file: IO[bytes], name: str, every: float | None, faults: list[tuple[int | None, str]]) -> Iterator[Frame]:
    try:
        stack = None if is_video(name, file.read(HEAD_BYTES)) else open_stack(file)
        yield from stack.frames(every) if stack else video_frames(file, every)
    except ImageError as error:
        faults.append((None, str(error)))


def _save(folder: Path, frame: Frame) -> tuple[Frame, int | ImageError]:
    """The frame and its file's size."""
    try:
        return frame, (folder / f"{frame.index}.png").write_bytes(as_png(ORIGINAL.pixels(frame.load())))
    except ImageError as error:
        return frame, error
