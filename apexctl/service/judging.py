"""Sharing the cores between requests.

Each image goes through the detector alone, as in `predict`. So there is no batch to wait for, and no score depends on
another image; all that is needed is to keep every core busy.
"""

import asyncio
import io
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from fastapi import HTTPException
from PIL import Image

from apexctl.data.images.decode import ORIGINAL
from apexctl.data.images.in_memory import pixels_of
from apexctl.documents import fields_of
from apexctl.errors import InputError, some
from apexctl.hardware import compute_threads
from apexctl.report.maps import levels, overlay
from apexctl.report.page import data_uri
from apexctl.runtime.detector import Detector, Judged, Verdict
from apexctl.service.limits import Limits
from apexctl.service.pictures import count_items, items_in
from apexctl.service.uploads import Upload

MAP_SIDE = 1024


@dataclass(frozen=True)
class Answer:
    """`map` is a data URI, if a map was asked for and the image could be read."""

    verdict: Verdict
    map: str | None = None

    def row(self) -> dict[str, Any]:
        return fields_of(self.verdict) | ({"map": self.map} if self.map else {})


class Workers:
    """A thread for each core. Requests wait as bytes, so the number of threads bounds the memory that pixels take."""

    def __init__(self, limits: Limits) -> None:
        self._limits, self._count = limits, compute_threads()
        self._pool = ThreadPoolExecutor(self._count, "apexctl-judge")
        self._checkers = ThreadPoolExecutor(self._count, "apexctl-check")  # so that a refusal does not queue

    async def judge(
        self, detector: Detector, uploads: Sequence[Upload], rate: float, maps: bool, hold: Callable[[int], None]
    ) -> list[Answer]:
        """An answer for each image of `uploads`, in order. `hold` is told of the bytes that maps take."""
        _check_options(detector, rate, maps)
        loop, version = asyncio.get_running_loop(), detector.model.encoder.decoder.version
        remaining = await loop.run_in_executor(self._checkers, count_items, uploads, self._limits, version)
        items, drawing = enumerate(items_in(uploads, self._limits, version)), threading.Lock()

        def judge_next() -> dict[int, Answer]:
            with drawing:  # a stack's frames can be decoded only in order
                position, item = next(items, (0, None))
            if item is None:  # a damaged stack gives fewer than were counted
                return {}
            (judged,) = detector.judge([item], rate)
            return {position: Answer(judged.verdict, _map(judged, detector) if maps else None)}

        answers: dict[int, Answer] = {}
        started: deque[asyncio.Future[dict[int, Answer]]] = deque()
        try:
            while remaining or started:
                # Enough to keep the cores busy, and few enough that a large request lets others in between.
                while remaining and len(started) < 2 * self._count:
                    started.append(loop.run_in_executor(self._pool, judge_next))
                    remaining -= 1
                answers |= (done := await started.popleft())
                hold(sum(len(answer.map or "") for answer in done.values()))
        finally:
            for future in started:
                future.cancel()
        return [answers[position] for position in sorted(answers)]


def refuse_if_none_was_read(answers: Sequence[Answer]) -> None:
    verdicts = [answer.verdict for answer in answers]
    if all(verdict.error for verdict in verdicts):
        causes = some((f"{v.path}: {v.error}" if v.path else str(v.error) for v in verdicts), separator="; ")
        raise HTTPException(
            422,
            f"No image can be read ({causes}). Send an image file's bytes; the service never opens a path or a URL.",
        )


def _check_options(detector: Detector, rate: float, maps: bool) -> None:
    try:
        detector.check_rates(rate, None)
        if maps:
            detector.check_maps()
    except InputError as error:
        raise HTTPException(422, str(error)) from error


def _map(judged: Judged, detector: Detector) -> str | None:
    """What `predict --maps` draws, as a JPEG of at most `MAP_SIDE` pixels a side."""
    if judged.embeddings is None:
        return None
    picture, file = Image.fromarray(pixels_of(judged.item.load(), ORIGINAL)), io.BytesIO()
    picture.thumbnail((MAP_SIDE, MAP_SIDE))
    grid = levels(judged.embeddings.grid(), detector.calibration, detector.run.settings.map_blur)
    overlay(np.array(picture), grid).save(file, "JPEG", quality=85)
    return data_uri(file.getvalue(), "jpeg")
