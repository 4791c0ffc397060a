"""Events: the flagged frames of one file that follow each other."""

import heapq
from dataclasses import dataclass, replace

GAP_SECONDS = 1.0
"""A score that hovers at the threshold dips under it now and then, so a pause shorter than this ends no event."""
MOST_EVENTS = 1000


@dataclass(frozen=True)
class Event:
    """`start` and `end` are the times of its first and last flagged frames; a stack's pages have none.

    `score` and `p_value` are those of the worst frame.
    """

    path: str | None
    start: float | None
    end: float | None
    first_frame: int
    last_frame: int
    flagged_frames: int
    worst_frame: int
    worst_time: float | None
    score: float
    p_value: float

    @classmethod
    def of_frame(cls, path: str | None, frame: int, time: float | None, score: float, p_value: float) -> "Event":
        return cls(path, time, time, frame, frame, 1, frame, time, score, p_value)

    def described(self) -> str:
        """Such as "0:04.50 to 0:06.50, worst at 0:05.00 (frame 50, score 0.812)"."""
        score = f"score {self.score:.3f}"
        if self.start is None or self.end is None or self.worst_time is None:
            span, worst = f"frames {self.first_frame} to {self.last_frame}", f"frame {self.worst_frame} ({score})"
        else:
            span = f"{clock(self.start)} to {clock(self.end)}"
            worst = f"{clock(self.worst_time)} (frame {self.worst_frame}, {score})"
        return f"{span}, worst at {worst}" if self.flagged_frames > 1 else worst

    def joined(self, later: "Event") -> "Event":
        return replace(
            later if later.score > self.score else self,
            start=self.start,
            end=later.end,
            first_frame=self.first_frame,
            last_frame=later.last_frame,
            flagged_frames=self.flagged_frames + later.flagged_frames,
        )


def clock(seconds: float) -> str:
    """As a player shows a time, such as 1:05.20."""
    minutes, hundredths = divmod(round(100 * max(0, seconds)), 6000)
    return f"{f'{minutes // 60}:{minutes % 60:02d}' if minutes >= 60 else minutes}:{hundredths / 100:05.2f}"


class Events:
    """Give it each file's frames in order. It counts every event, and keeps the `MOST_EVENTS` worst."""

    def __init__(self) -> None:
        self.count = 0
        self._worst: list[tuple[float, int, Event]] = []
        self._open: Event | None = None
        self._paused = False

    def passed(self) -> None:
        """The next frame was not flagged."""
        self._paused = True

    def flagged(self, frame: Event) -> None:
        """The next frame was flagged."""
        if self._open and self._continues(self._open, frame):
            self._open = self._open.joined(frame)
        else:
            if self._open:
                keep = heapq.heappush if len(self._worst) < MOST_EVENTS - 1 else heapq.heappushpop
                keep(self._worst, (self._open.score, self.count, self._open))
            self._open, self.count = frame, self.count + 1
        self._paused = False

    def kept(self) -> list[Event]:
        """In the order in which they happened."""
        closed = [event for _, _, event in sorted(self._worst, key=lambda each: each[1])]
        return [*closed, self._open] if self._open else closed

    def _continues(self, event: Event, frame: Event) -> bool:
        if frame.path != event.path or frame.first_frame <= event.last_frame:
            return False
        brief = frame.start is not None and event.end is not None and 0 <= frame.start - event.end < GAP_SECONDS
        return brief or not self._paused
