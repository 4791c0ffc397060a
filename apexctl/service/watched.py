"""The detector of a run folder, replaced when the folder comes to hold another."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from PIL import Image

from apexctl.errors import ApexError
from apexctl.progress import Reporter
from apexctl.run.checks import failed
from apexctl.run.files import BACKBONE
from apexctl.runtime.detector import Detector

_LOOK_SECONDS, _RETRY_SECONDS = 0.5, 30

_Stamp = frozenset[tuple[str, int, int, int]]


class WatchedRun:
    """`detector` is the newest one that works, and `error` says why the folder's present one does not, if so."""

    def __init__(self, folder: Path, rate: float, reporter: Reporter, device: str | None = None) -> None:
        self.folder, self.rate, self._reporter, self._device = folder, rate, reporter, device
        self.error: str | None = None
        self._tried = self._stamp()
        self.detector = self._load()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Follow the folder on a thread until the block ends."""
        stop = threading.Event()
        thread = threading.Thread(target=self._watch, args=(stop,), name="apexctl-watch")
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _watch(self, stop: threading.Event) -> None:
        before, retry_at = self._tried, 0.0
        while not stop.wait(_LOOK_SECONDS):
            now = self._stamp()
            # A command writes several files, so wait for a still moment. A failure may pass, as when memory was short.
            if now == before and (now != self._tried or (self.error and time.monotonic() > retry_at)):
                self._tried = now
                self._reload()
                retry_at = time.monotonic() + _RETRY_SECONDS
            before = now

    def _reload(self) -> None:
        try:
            detector = self._load()
        except Exception as error:  # whatever is wrong with the folder, the old detector goes on
            cause = str(error) if isinstance(error, ApexError) else f"{type(error).__name__}: {error}"
            self.error = f"The run has changed and cannot be used, so the detector from before still answers. {cause}"
            self._reporter.warn(self.error)
            return
        replaced = detector.identity != self.detector.identity
        self.detector, self.error = detector, None
        if replaced:
            self._reporter.note(f"The run has changed. Now serving the detector {detector.identity}.")

    def _load(self) -> Detector:
        detector = Detector.load(self.folder, device=self._device)
        # One verdict shows that the rate can be met and that the graphs run, and warms them up.
        (trial,) = detector(Image.linear_gradient("L"), false_alarm_rate=self.rate)
        if trial.error:
            raise ApexError(f"The detector in {self.folder} gives no verdicts: {trial.error}.")
        for check in failed(detector.checks):
            self._reporter.warn(f"{check.finding} {check.way_out}")
        return detector

    def _stamp(self) -> _Stamp:
        """Changes whenever one of the detector's files does, at the cost of reading none."""
        found = set()
        for pattern in ("*.json", "*.safetensors", "*.onnx", f"{BACKBONE}/*"):
            with suppress(OSError):  # a file went while we looked, so the next stamp will differ
                for path in self.folder.glob(pattern):
                    status = path.stat()
                    found.add((str(path), status.st_ino, status.st_size, status.st_mtime_ns))
        return frozenset(found)
