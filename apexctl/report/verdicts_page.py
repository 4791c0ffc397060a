"""The review page of `predict`: the flagged images, and those that came nearest to it."""

import heapq
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import compress, count
from pathlib import Path

import numpy as np

from apexctl.data.images.decode import read_file
from apexctl.data.samples import Sample
from apexctl.data.sources.tables.corrections import cells_of
from apexctl.engine.located import located_splits
from apexctl.engine.stages.predict import Predictions
from apexctl.errors import ImageError
from apexctl.method.audit.look_alikes import Floats, look_alikes
from apexctl.progress import Reporter
from apexctl.report.maps import levels
from apexctl.report.review_page import MOST_ERRORS, SIDE_WITH_MAP, Card, Group, Section, grouped, write_review
from apexctl.report.thumbnails import Picture
from apexctl.runtime.detector import Judged
from apexctl.runtime.frames import for_keeping

MOST_FLAGGED, MOST_PASSED, _NEIGHBOURS = 200, 40, 3


def _score(judged: Judged) -> float:
    return judged.verdict.score or 0.0


class _Strangest:
    """The `most` highest scores among the verdicts that stream past. Of a stretch of frames, only its worst counts."""

    def __init__(self, most: int) -> None:
        self._most, self._numbers = most, count()
        self._heap: list[tuple[float, int, Judged]] = []
        self._stretch: Hashable = None
        self._worst: Judged | None = None

    def add(self, judged: Judged, stretch: Hashable) -> None:
        if stretch is None or stretch != self._stretch:
            self._close_stretch()
        self._stretch, self._worst = stretch, max(self._worst or judged, judged, key=_score)

    def _close_stretch(self) -> None:
        judged, self._worst, full = self._worst, None, len(self._heap) == self._most
        if judged and not (full and _score(judged) <= self._heap[0][0]):
            kept = judged._replace(item=for_keeping(judged.item, picture=True, longest_side=SIDE_WITH_MAP))
            (heapq.heapreplace if full else heapq.heappush)(self._heap, (_score(kept), -next(self._numbers), kept))

    def in_order(self) -> list[Judged]:
        self._close_stretch()
        return [judged for _, _, judged in sorted(self._heap, reverse=True)]


def _unit(h: Floats) -> Floats:
    return np.asarray(h / np.linalg.norm(h, axis=1, keepdims=True).clip(1e-12))


class VerdictsPage:
    """Takes each verdict of `predictions` as it comes, and keeps only what the page will show."""

    def __init__(self, predictions: Predictions, reporter: Reporter) -> None:
        self._predictions, self._run, self._reporter = predictions, predictions.detector.run, reporter
        self._errors: list[tuple[str, str]] = []
        self._kept = {"ood": _Strangest(MOST_FLAGGED), "id": _Strangest(MOST_PASSED)}

    def add(self, judged: Judged) -> None:
        verdict = judged.verdict
        if not verdict.error:
            stretch = None if verdict.frame is None else (verdict.path, self._predictions.tally.events.count)
            self._kept[verdict.verdict].add(judged, stretch)
        elif len(self._errors) < MOST_ERRORS:
            self._errors.append((verdict.path or "", verdict.error))

    def write(self, output: Path, run: Path | None) -> None:
        """`run` is the folder as the user named it, if they did."""
        predictions, summary = self._predictions, self._predictions.summary
        flagged, passed = (self._kept[verdict].in_order() for verdict in ("ood", "id"))
        partial = len(flagged) < summary.flagged_images + summary.event_count
        sections = [
            Section(
                "Flagged",
                (f"These are the {len(flagged)} strangest" if partial else "The strangest come first")
                + ". Under each are the training images that it most resembles. Mark a false alarm as known.",
                list(self._groups(flagged)),
            ),
            Section(
                "Passed",
                "The least familiar of those that passed. Mark a miss as unfamiliar.",
                list(self._groups(passed)),
            ),
        ]
        write_review(
            "verdicts.html",
            output,
            sections,
            self._errors,
            self._reporter,
            run=run,
            title="Verdicts to review",
            classes=self._run.classes,
            summary=summary,
            rate=predictions.rate,
            discovery_rate=predictions.discovery_rate,
            error_count=summary.errors,
        )

    @cached_property
    def _training(self) -> tuple[list[Sample], Floats]:
        embeddings, _, trusted = self._run.read_features()
        return list(compress(located_splits(self._run, self._reporter).train, trusted)), _unit(embeddings.h[trusted])

    def _groups(self, shown: list[Judged]) -> Iterator[Group]:
        if not shown:
            return
        samples, known = self._training
        h = _unit(np.concatenate([judged.embeddings.h for judged in shown if judged.embeddings]))
        cosines = h @ known.T
        nearest = np.argsort(-cosines, axis=1)[:, :_NEIGHBOURS]
        cards = [
            self._card(judged, [samples[row] for row in rows]) for judged, rows in zip(shown, nearest, strict=True)
        ]
        if self._run.has_maps:  # parts look alike whatever their faults, so each must be seen
            yield Group(cards)
        else:
            clusters = look_alikes(h, np.take_along_axis(cosines, nearest, axis=1).mean(axis=1))
            yield from grouped([cards[row] for row in rows] for rows in clusters)

    def _card(self, judged: Judged, nearest: list[Sample]) -> Card:
        (verdict, item, embeddings), run, digest = judged, self._run, None
        name = (verdict.path or "") + (f", frame {verdict.frame}" if verdict.frame is not None else "")
        name += f" at {verdict.time:.2f} s" if verdict.time is not None else ""
        if item.path and item.frame is None:
            with suppress(ImageError):
                digest = read_file(item.path)[1]
        facts = f"p-value {verdict.p_value:.4f} · score {verdict.score:.3f} · nearest "
        facts += f"class {verdict.class_}" if run.has_classes else f"mode {verdict.prototype}"
        sample = Sample(item.path or Path(), name, None, digest="")
        calibration, blur = self._predictions.detector.calibration, run.settings.map_blur
        heat = levels(embeddings.grid(), calibration, blur) if embeddings and run.has_maps else None
        return Card(
            Picture(sample, item=item),
            name,
            facts,
            cells_of(item.path, digest, item.frame) if item.path else {},
            map=None if heat is None else Picture(sample, heat=heat, item=item),
            beside=[Picture(each, detail=str(each.label) if run.has_classes else "") for each in nearest],
        )
