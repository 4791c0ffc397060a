"""A camera or another live stream, which waits for nobody: frames that cannot be judged in time are dropped."""

import re
import sys
import threading
from collections.abc import Iterator

from apexctl.data.buckets import without_secrets
from apexctl.data.frames.sampling import Frame
from apexctl.data.frames.video import decoded_frames, pyav
from apexctl.errors import ImageError, InputError

_STREAM = re.compile(r"(rtsps?|rtmps?|rtp|srt|tcp|udp)://.+|https?://[^?]+\.m3u8(\?.*)?|/dev/video\d+", re.IGNORECASE)
_PATIENCE = 10.0  # seconds, for the connection and then for each packet


def is_live(address: str) -> bool:
    """Whether an address is a live stream by its very form."""
    return bool(_STREAM.fullmatch(address))


class LiveStream:
    """Iterate over it once: each step gives the newest frame. `dropped` counts those that a newer one replaced."""

    def __init__(self, address: str, every: float | None = None) -> None:
        self.name, self.dropped = without_secrets(address), 0
        self._address, self._every = address, every
        self._changed = threading.Condition()
        self._newest: Frame | None = None
        self._failure: BaseException | None = None
        self._over = False

    def __iter__(self) -> Iterator[Frame]:
        """Raises `InputError` if it cannot be opened, and `ImageError` after the last frame if it breaks off."""
        reader = threading.Thread(target=self._read, name="live stream", daemon=True)
        reader.start()
        try:
            while frame := self._take():
                yield frame
        finally:
            self.stop()
            reader.join(1)  # it ends at its next frame
        if self._failure:
            raise self._failure

    @property
    def broke_off(self) -> bool:
        """Whether it ended in a failure, and not by `stop` or at its sender's wish."""
        return self._failure is not None

    def stop(self) -> None:
        """End the iteration, as if the stream had ended. Any thread may call it."""
        with self._changed:
            self._over = True
            self._changed.notify_all()

    def _take(self) -> Frame | None:
        with self._changed:
            self._changed.wait_for(lambda: self._newest or self._over)
            frame, self._newest = self._newest, None
        return frame

    def _read(self) -> None:
        try:
            for frame in self._frames():
                with self._changed:
                    if self._over:
                        return
                    self.dropped += self._newest is not None
                    self._newest = frame
                    self._changed.notify_all()
        except BaseException as error:  # raised again on the thread that iterates
            self._failure = error
        finally:
            self.stop()

    def _frames(self) -> Iterator[Frame]:
        av, device = pyav(), "v4l2" if self._address.startswith("/dev/") and sys.platform == "linux" else None
        try:
            # Over UDP, which is RTSP's default, a busy network smears the pictures, and they would be flagged.
            options = {"rtsp_flags": "prefer_tcp"}
            container = av.open(self._address, format=device, container_options=options, timeout=_PATIENCE)
        except av.FFmpegError as error:
            cause = "it does not answer" if isinstance(error, av.error.ExitError) else error.strerror
            raise InputError(f"{self.name} cannot be opened: {cause}. Check the address, and the camera.") from None
        with container:
            try:
                yield from decoded_frames(container, self._every)
            except av.FFmpegError as error:
                raise ImageError(f"the stream broke off: {error.strerror}") from None
