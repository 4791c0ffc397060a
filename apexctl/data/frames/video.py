"""The frames of a video file, through PyAV, as a player shows them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeAlias

import numpy as np
from PIL import Image

from apexctl.data.frames.sampling import Frame, Sampler
from apexctl.errors import ImageError, InputError, import_extra

# PyAV is optional, so its types cannot be named.
Container: TypeAlias = Any
Stream: TypeAlias = Any

HEAD_BYTES = 377
SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv", ".mxf", ".y4m"}
    | {".mpg", ".mpeg", ".vob", ".m2ts", ".mts", ".h264", ".h265", ".264", ".265", ".hevc", ".mjpg", ".mjpeg"}
)
# FFmpeg also reads playlists and scripts, whatever their name, and those would open other files and addresses.
_FORMATS = "mov,matroska,avi,asf,flv,ogg,mxf,yuv4mpegpipe,mpeg,mpegts,mpegvideo,m4v,h264,hevc,mjpeg,jpeg_pipe"
_BRANDS = (b"isom", b"iso2", b"mp41", b"mp42", b"qt  ", b"avc1", b"M4V ")
_USUAL_RATE = 25  # FFmpeg's own guess, for a bare stream with no clock
_LOOSE_SECONDS = 0.5  # by which a whole file's header may overstate its length
_Turn = Image.Transpose
# By the signs of a, b, c and d in the display matrix.
_TURNS = {
    (0, -1, 1, 0): _Turn.ROTATE_90,
    (-1, 0, 0, -1): _Turn.ROTATE_180,
    (0, 1, -1, 0): _Turn.ROTATE_270,
    (-1, 0, 0, 1): _Turn.FLIP_LEFT_RIGHT,
    (1, 0, 0, -1): _Turn.FLIP_TOP_BOTTOM,
    (0, 1, 1, 0): _Turn.TRANSPOSE,
    (0, -1, -1, 0): _Turn.TRANSVERSE,
}


def is_video(name: str, head: bytes = b"") -> bool:
    """Whether a file is a video, by its name or by its first `HEAD_BYTES`."""
    return (
        os.path.splitext(name)[1].lower() in SUFFIXES  # noqa: PTH122
        or (head[4:8] == b"ftyp" and head[8:12] in _BRANDS)
        or head.startswith(b"\x1a\x45\xdf\xa3")
        or head[8:12] == b"AVI "
        or (name.lower().endswith(".ts") and head[::188] == b"GGG")  # the name alone may be TypeScript's
    )


def is_video_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file in a folder is a video. Only one whose name leaves it in doubt is opened."""
    name = os.fspath(path)
    with suppress(OSError):
        if name.lower().endswith(".ts"):
            with Path(name).open("rb") as file:
                return is_video(name, file.read(HEAD_BYTES))
    return is_video(name)


def pyav() -> ModuleType:
    return import_extra("av", "video", "Reading video")


def video_frames(file: IO[bytes], every: float | None = None) -> Iterator[Frame]:
    """Each frame, or one in `every` seconds. Raises `ImageError` after the last good one if any were lost."""
    with _opened(file) as container:
        yield from decoded_frames(container, every)


def seconds_of(file: IO[bytes]) -> float:
    """The length of a video: as its header states it, or else as long as its packets last."""
    with _opened(file) as container:
        stream = _picture_stream(container)
        return _stated_seconds(container, stream) or sum(1 for _ in container.demux(stream)) / _rate(stream)


@contextmanager
def _opened(file: IO[bytes]) -> Iterator[Container]:
    try:
        av = pyav()
    except InputError as error:
        raise ImageError(str(error)) from error
    if not file.seek(0, os.SEEK_END):
        raise ImageError("the file is empty")
    file.seek(0)
    try:
        options = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
        with av.open(file, "r", container_options=options, metadata_errors="ignore") as container:
            yield container
    except av.FFmpegError as error:
        raise ImageError("not a video that can be read, or cut short before its index was written") from error


def decoded_frames(container: Container, every: float | None) -> Iterator[Frame]:
    """The frames of an open file or stream. Raises `ImageError` at the end if any were lost."""
    stream, wanted = _picture_stream(container), Sampler(every)
    packets = _Packets(container, stream)
    index, damaged, origin, time = -1, 0, None, 0.0
    for index, frame in enumerate(packets.frames()):
        if frame.time is None:
            time = time + 1 / _rate(stream) if index else 0.0
        else:
            origin = frame.time if origin is None else origin
            time = frame.time - origin
        if frame.is_corrupt:
            damaged += 1
        elif wanted(time):
            yield Frame(index, round(time, 6), partial(_as_shown, frame, float(stream.sample_aspect_ratio or 1)))
    if index < 0:
        raise ImageError("the video holds no frame that can be decoded")
    if packets.ended_early():
        stated = _stated_seconds(container, stream)
        raise ImageError(f"the video is cut short at {time:.2f} s" + (f" of {stated:.2f}" if stated else ""))
    if damaged := damaged + packets.damaged:
        raise ImageError(f"the video is damaged: at least {damaged:,} of its frames could not be decoded")


class _Packets:
    """Decodes past damage, and keeps what shows afterwards whether the file was whole."""

    def __init__(self, container: Container, stream: Stream) -> None:
        self._container, self._stream = container, stream
        self._count, self._end, self._broken = 0, 0.0, False
        self.damaged = 0

    def frames(self) -> Iterator[Any]:
        try:
            for packet in self._container.demux():
                if packet.pts is not None:  # of any stream, since the sound may outlast the pictures
                    self._end = max(self._end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.size and packet.stream is self._stream:
                    self._count += 1
                    yield from self._decode(packet)
        except pyav().FFmpegError:
            self._broken = True
        yield from self._decode(None)

    def _decode(self, packet: Any) -> list[Any]:
        try:
            if packet is None or not packet.is_corrupt:
                frames = self._stream.decode(packet)
                for frame in frames:
                    frame.time_base = self._stream.time_base  # those that a flush gives have none
                return list(frames)
        except pyav().FFmpegError:
            pass
        self.damaged += 1
        return []

    def ended_early(self) -> bool:
        stream, container = self._stream, self._container
        if stream.frames and "mov" in container.format.name:  # its index lists each packet, less those edited out
            return self._broken or self._count < len(stream.index_entries)
        if stream.frames and container.format.name == "avi":  # its header counts skipped frames too
            return self._broken or self._end < (stream.frames - 1.5) * stream.time_base
        return self._broken or self._end < (container.duration or 0) / 1e6 - _LOOSE_SECONDS


def _picture_stream(container: Container) -> Stream:
    cover = pyav().stream.Disposition.attached_pic
    if not (streams := [stream for stream in container.streams.video if not stream.disposition & cover]):
        raise ImageError("the file holds no video, only sound or data")
    best = container.streams.best("video")
    stream = best if best in streams else streams[0]
    if stream.codec_context is None:
        raise ImageError("there is no decoder for its codec; convert it to H.264")
    return stream


def _rate(stream: Stream) -> float:
    return float(stream.guessed_rate or stream.average_rate or _USUAL_RATE)


def _stated_seconds(container: Container, stream: Stream) -> float:
    if container.format.name == "avi" and stream.frames:
        return float(stream.frames * stream.time_base)
    return float(stream.duration * stream.time_base if stream.duration else (container.duration or 0) / 1e6)


def _as_shown(frame: Any, pixel_aspect: float) -> Image.Image:
    """In RGB, with square pixels, and turned as the file says."""
    picture = Image.fromarray(frame.to_ndarray(width=round(frame.width * pixel_aspect), format="rgb24", threads=1))
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return picture
    corner = np.frombuffer(bytes(matrix), np.int32)[[0, 1, 3, 4]].astype(float)
    turn = _TURNS.get(tuple(np.rint(corner / (np.abs(corner).max() or 1)).astype(int).tolist()))
    return picture if turn is None else picture.transpose(turn)
