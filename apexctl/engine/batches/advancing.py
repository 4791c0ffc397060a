"""Reporting how far a batch has come."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from apexctl.data.files import File
from apexctl.data.frames.video import is_video, seconds_of
from apexctl.errors import ImageError
from apexctl.progress import Reporter
from apexctl.runtime.detector import Judged


def with_progress(
    numbered: Iterable[tuple[int, Judged]], files: Sequence[File] | None, reporter: Reporter
) -> Iterator[Judged]:
    """The verdicts without the numbers of their files. Without the list of `files`, no time left can be given."""
    done, current, seconds = 0.0, -1, 0.0
    with reporter.task("Judging images", len(files) if files else None) as advance:
        for count, (number, judged) in enumerate(numbered, 1):
            if number != current:
                current, seconds = number, _seconds(files[number]) if files and number < len(files) else 0
            reached = number + (min(1, (judged.verdict.time or 0) / seconds) if seconds else 1)
            advance(reached - done, "--every sets how many frames" if seconds else "" if files else f"{count:,} so far")
            done = reached
            yield judged


def _seconds(file: File) -> float:
    with suppress(ImageError, OSError):
        if is_video(file.name) and file.size():
            with file.open() as opened:
                return seconds_of(opened)
    return 0
