"""What a batch of verdicts adds up to, in memory that does not grow with it."""

import heapq
from collections import Counter
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from apexctl.engine.batches.events import Event, Events
from apexctl.method.statistics.batches import Drift, drift
from apexctl.method.statistics.calibration import Scores
from apexctl.runtime.detector import Verdict

DRIFT_SAMPLE = 10_000
"""More images would add little: by then, the number of calibration images limits what the test can see."""


@dataclass(frozen=True)
class Summary:
    """`images` and `frames` count those that were judged, and `errors` the rows of those that could not be.

    Neighbouring frames are not independent, so they give `events` and take no part in `drift`. Of `event_count`
    events, only the worst are listed. `dropped_frames` are those of a live stream that came too fast to be judged.
    """

    images: int
    flagged_images: int
    frames: int
    flagged_frames: int
    errors: int
    drift: Drift | None
    event_count: int
    events: list[Event]
    dropped_frames: int | None = None

    @property
    def flagged(self) -> int:
        return self.flagged_images + self.flagged_frames


def lot(name: str | None, purpose: bytes) -> int:
    """A number that is as good as random, and the same for this name in every process."""
    return int.from_bytes(blake2b(ascii(name).encode(), digest_size=8, person=purpose).digest())


class Tally:
    """Add each verdict, with a file's frames in order, and then ask for the summary."""

    def __init__(self, calibration: Scores) -> None:
        self._calibration, self.events = calibration, Events()
        self._images: Counter[str] = Counter()
        self._frames: Counter[str] = Counter()
        self._sample: list[tuple[int, float]] = []

    def add(self, verdict: Verdict) -> None:
        (self._images if verdict.frame is None else self._frames)[verdict.verdict] += 1
        if verdict.score is None or verdict.p_value is None:
            return
        if verdict.frame is None:
            # Drawn by name, so that the sample is the same in whatever order the verdicts come.
            keep = heapq.heappush if len(self._sample) < DRIFT_SAMPLE else heapq.heappushpop
            keep(self._sample, (lot(verdict.path, b"drift"), verdict.score))
        elif verdict.verdict == "ood":
            found = Event.of_frame(verdict.path, verdict.frame, verdict.time, verdict.score, verdict.p_value)
            self.events.flagged(found)
        else:
            self.events.passed()

    def summary(self) -> Summary:
        images, frames = self._images, self._frames
        return Summary(
            images=images["id"] + images["ood"],
            flagged_images=images["ood"],
            frames=frames["id"] + frames["ood"],
            flagged_frames=frames["ood"],
            errors=images["error"] + frames["error"],
            drift=drift(np.array([score for _, score in self._sample], np.float32), self._calibration),
            event_count=self.events.count,
            events=self.events.kept(),
        )
