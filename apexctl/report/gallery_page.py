"""The page of flagged images, each beside the known images that it most resembles."""

import heapq
from itertools import compress
from pathlib import Path

import numpy as np

from apexctl.data.samples import Sample
from apexctl.engine.located import located_splits
from apexctl.engine.stages.predict import Predictions
from apexctl.progress import Reporter
from apexctl.report.maps import levels
from apexctl.report.page import write_page
from apexctl.report.thumbnails import Picture, thumbnails
from apexctl.runtime.detector import Judged, Verdict
from apexctl.runtime.frames import for_keeping

_MOST, _NEIGHBOURS, _THUMBNAIL, _KEPT = 200, 3, 160, 640


class Gallery:
    """Keeps only the strangest images as the verdicts stream past."""

    def __init__(self, predictions: Predictions) -> None:
        self.predictions = predictions
        self._errors: list[Verdict] = []
        self._strangest: list[tuple[float, int, Judged]] = []
        self._flagged = 0
        self._worst_frame: Judged | None = None
        self._event = 0

    def add(self, prediction: Judged) -> None:
        """An event gets one card, that of its worst frame."""
        verdict, event = prediction.verdict, self.predictions.tally.events.count
        if verdict.error and len(self._errors) < _MOST:
            self._errors.append(verdict)
        elif verdict.verdict == "ood" and verdict.frame is None:
            self._keep(prediction)
        elif verdict.verdict == "ood" and event != self._event:
            self._keep(self._worst_frame)
            self._worst_frame, self._event = prediction, event
        elif verdict.verdict == "ood" and self._worst_frame:
            self._worst_frame = max(self._worst_frame, prediction, key=lambda each: each.verdict.score or 0)

    def _keep(self, judged: Judged | None) -> None:
        if judged:
            self._flagged += 1
            kept = judged._replace(item=for_keeping(judged.item, picture=True, longest_side=_KEPT))
            keep = heapq.heappush if len(self._strangest) < _MOST else heapq.heappushpop
            keep(self._strangest, (judged.verdict.score or 0.0, self._flagged, kept))

    def write(self, output: Path, reporter: Reporter) -> None:
        self._keep(self._worst_frame)
        run = self.predictions.detector.run
        features, _, trusted = run.read_features()
        samples = list(compress(located_splits(run, reporter).train, trusted.tolist()))
        known = features.h[trusted] / np.linalg.norm(features.h[trusted], axis=1, keepdims=True).clip(1e-12)
        cards, by_class = [], run.has_classes
        for _, number, (verdict, item, embeddings) in sorted(self._strangest, reverse=True):
            assert embeddings is not None
            nearest = np.argsort(-known @ embeddings.h[0])[:_NEIGHBOURS]
            flagged = Picture(Sample(Path(), str(number), None, digest=""), "flagged", item=item)
            beside = [Picture(samples[i], detail=str(samples[i].label) if by_class else "") for i in nearest]
            if run.has_maps:
                heat = levels(embeddings.grid(), self.predictions.detector.calibration)
                beside = [Picture(flagged.sample, "where", heat=heat, item=item), *beside[:-1]]
            cards.append((verdict, [flagged, *beside]))
        sources = thumbnails(
            (picture for _, pictures in cards for picture in pictures), _THUMBNAIL, run.settings.frame, reporter
        )
        write_page(
            "gallery.html",
            output,
            title="Flagged images",
            summary=self.predictions.summary,
            rate=self.predictions.rate,
            discovery_rate=self.predictions.discovery_rate,
            by_class=by_class,
            mapped=run.has_maps,
            cards=cards,
            errors=self._errors,
            sources=sources,
            missing=sum(source is None for source in sources.values()),
            blocky=False,
        )
