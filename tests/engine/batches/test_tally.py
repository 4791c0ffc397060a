import numpy as np
import pytest

from apexctl.engine.batches import events, tally
from apexctl.engine.batches.tally import Tally
from apexctl.runtime.detector import Verdict

CALIBRATION = np.linspace(0, 1, 99, dtype=np.float32)


def summary(verdicts):
    counted = Tally(CALIBRATION)
    for verdict in verdicts:
        counted.add(verdict)
    return counted.summary()


def frames(pattern, step, path="a"):
    """A digit is a flagged frame's score, and a dot a frame that passed."""
    return [
        Verdict(
            path,
            "id" if sign == "." else "ood",
            None,
            0.01,
            float(sign.replace(".", "0")),
            frame=index,
            time=step and index * step,
        )
        for index, sign in enumerate(pattern)
    ]


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (0.25, [(1, 5, 2), (10, 10, 10)]),
        (5, [(1, 3, 2), (5, 5, 5), (10, 10, 10)]),
        (None, [(1, 3, 2), (5, 5, 5), (10, 10, 10)]),
    ],
)
def test_flagged_frames_merge_unless_a_long_pause_parts_them(step, expected):
    found = summary(frames(".273.4....5", step))
    assert [(event.first_frame, event.last_frame, event.worst_frame) for event in found.events] == expected
    assert (found.events[0].start, found.events[0].worst_time, found.events[0].score) == (step, step and 2 * step, 7)
    assert sum(event.flagged_frames for event in found.events) == found.flagged_frames == 5


def test_an_event_ends_with_its_file_and_frames_say_nothing_of_drift():
    found = summary(frames("123456789" * 3, 0.1) + frames("1", 0.1, "b") + frames("1", 0.1, "b"))
    assert ([event.path for event in found.events], found.drift) == (["a", "b", "b"], None)


def test_only_the_worst_events_are_kept_but_all_are_counted(monkeypatch):
    monkeypatch.setattr(events, "MOST_EVENTS", 3)
    found = summary(frames("8.1.9.2.3.4", None))
    assert (found.event_count, [event.score for event in found.events]) == (6, [8, 9, 4])


def test_the_sample_for_drift_is_fair_and_ignores_the_order(monkeypatch):
    monkeypatch.setattr(tally, "DRIFT_SAMPLE", 400)
    stills = [Verdict(f"{index}.png", "id", None, 0.5, index / 4000) for index in range(4000)]
    assert summary(stills) == summary(stills[::-1])
    assert summary(stills).drift.stranger_share == pytest.approx(0.5, abs=0.05)
