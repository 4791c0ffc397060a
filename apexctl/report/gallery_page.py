"""The page of flagged images, each beside the known images that it most resembles."""

import heapq
from itertools import compress
from pathlib import Path

from torch.nn.functional import normalize

from apexctl.data.samples import Sample
from apexctl.detector import Verdict
from apexctl.engine.open_run import located_splits
from apexctl.engine.stages.predict import Prediction, Predictions
from apexctl.progress import Reporter
from apexctl.report.maps import levels
from apexctl.report.page import write_page
from apexctl.report.thumbnails import Picture, thumbnails
from apexctl.run.record import Run

_MOST, _NEIGHBOURS, _THUMBNAIL = 200, 3, 160


class Gallery:
    """Keeps only the strangest images as the verdicts stream past."""

    def __init__(self, folder: Path, predictions: Predictions) -> None:
        self.folder, self.predictions = folder, predictions
        self._errors: list[Verdict] = []
        self._strangest: list[tuple[float, int, Prediction]] = []

    def add(self, prediction: Prediction) -> None:
        verdict = prediction.verdict
        if verdict.error and len(self._errors) < _MOST:
            self._errors.append(verdict)
        elif verdict.verdict == "ood":
            keep = heapq.heappush if len(self._strangest) < _MOST else heapq.heappushpop
            keep(self._strangest, (verdict.score or 0.0, self.predictions.counts["ood"], prediction))

    def write(self, output: Path, reporter: Reporter) -> None:
        run = Run.trained(self.folder)
        features, _, trusted = run.read_features()
        samples = list(compress(located_splits(run, reporter).train, trusted.tolist()))
        known = normalize(features[trusted, 0], dim=1)
        cards, by_class = [], len(run.classes) > 1
        for _, _, (verdict, path, readouts) in sorted(self._strangest, reverse=True):
            assert readouts is not None
            nearest = (known @ readouts[0]).topk(min(_NEIGHBOURS, len(known))).indices
            flagged = Picture(Sample(path, verdict.path or "", None, digest=""), "flagged")
            beside = [Picture(samples[i], detail=str(samples[i].label) if by_class else "") for i in nearest]
            if run.recipe.patch_layers:
                heat = levels(readouts, self.predictions.detector.calibration)
                beside = [Picture(flagged.sample, "where", heat=heat), *beside[:-1]]
            cards.append((verdict, [flagged, *beside]))
        sources = thumbnails(
            (picture for _, pictures in cards for picture in pictures), _THUMBNAIL, run.recipe.frame, reporter
        )
        write_page(
            "gallery.html",
            output,
            title="Flagged images",
            counts=self.predictions.counts,
            rate=self.predictions.rate,
            discovery_rate=self.predictions.discovery_rate,
            drift=self.predictions.drift(),
            by_class=by_class,
            mapped=bool(run.recipe.patch_layers),
            cards=cards,
            errors=self._errors,
            sources=sources,
            missing=sum(source is None for source in sources.values()),
            blocky=False,
        )
