"""What the service tells Prometheus."""

import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from apexctl.method.statistics.batches import drift
from apexctl.run.checks import failed
from apexctl.runtime.detector import Verdict
from apexctl.service.limits import Capacity
from apexctl.service.watched import WatchedRun

WINDOW = 500
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Metrics(Collector):
    """Counts since the start, and figures for the latest `WINDOW` images that the present detector has judged."""

    def __init__(self, run: WatchedRun, capacity: Capacity) -> None:
        self._run, self._capacity, self._lock = run, capacity, threading.Lock()
        self._window: deque[tuple[str, Verdict]] = deque(maxlen=WINDOW)
        self._registry = registry = CollectorRegistry()
        self._requests = Counter("apexctl_requests", "Requests for verdicts.", ["status"], registry=registry)
        self._images = Counter("apexctl_images", "Images answered for.", ["verdict"], registry=registry)
        self._seconds = Histogram(
            "apexctl_request_duration_seconds", "From headers to verdicts.", buckets=_SECONDS, registry=registry
        )
        for verdict in ("id", "ood", "error"):  # a rate over a series that does not exist yet is no figure at all
            self._images.labels(verdict)
        ProcessCollector(registry=registry)
        registry.register(self)

    def count_request(self, status: int, seconds: float) -> None:
        self._requests.labels(status).inc()
        if status == 200:  # quick refusals would make an overloaded service look fast
            self._seconds.observe(seconds)

    def count_verdicts(self, identity: str, verdicts: Iterable[Verdict]) -> None:
        for verdict in verdicts:
            self._images.labels(verdict.verdict).inc()
            if not verdict.error and not verdict.frame:  # a file's later frames are no fresh evidence of drift
                with self._lock:
                    self._window.append((identity, verdict))

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """The gauges, worked out when they are asked for. One that has too few images to go on is NaN."""
        run, detector = self._run, self._run.detector
        with self._lock:  # another detector's scores are on another scale
            recent = [verdict for identity, verdict in self._window if identity == detector.identity]
        flagged = [verdict.p_value <= run.rate for verdict in recent if verdict.p_value is not None]
        share = sum(flagged) / len(flagged) if flagged else None
        found = drift(np.array([verdict.score for verdict in recent]), detector.calibration)
        gauges = {
            "queued_requests": ("Requests that are being judged or wait for it.", self._capacity.queued),
            "failed_checks": ("Checks of the run that failed.", len(failed(detector.checks))),
            "reload_failed": ("1 while the run folder holds a detector that cannot be used.", bool(run.error)),
            "false_alarm_rate": ("The share of known images that should be flagged.", run.rate),
            "window_images": ("Images in the window of the latest ones.", len(recent)),
            "flagged_share": ("The share of the window that is flagged at that rate.", share),
            "drifted": ("1 if the window scores above the calibration.", found.drifted if found else None),
            "drift_p_value": ("The p-value of that test.", found.p_value if found else None),
        }
        yield InfoMetricFamily("apexctl_detector", "The detector that answers.", {"identity": detector.identity})
        for name, (meaning, value) in gauges.items():
            yield GaugeMetricFamily(f"apexctl_{name}", meaning, math.nan if value is None else float(value))
