"""The page of flagged images, each beside the known images that it most resembles."""

import heapq
from collections import Counter
from pathlib import Path

from torch.nn.functional import normalize

from apexctl.data.samples import Sample
from apexctl.detector import Verdict
from apexctl.engine.open_run import located_splits
from apexctl.engine.stages.predict import Prediction
from apexctl.progress import Reporter
from apexctl.report.page import write_page
from apexctl.report.thumbnails import Picture, thumbnails
from apexctl.run.files import FEATURES
from apexctl.run.record import Run

_MOST, _NEIGHBOURS, _THUMBNAIL = 200, 3, 160


class Gallery:
    """Counts verdicts as they stream past, and keeps only the strangest images."""

    def __init__(self, folder: Path, rate: float) -> None:
        self.folder, self.rate = folder, rate
        self.counts: Counter[str] = Counter()
        self._errors: list[Verdict] = []
        self._strangest: list[tuple[float, int, Prediction]] = []

    def add(self, prediction: Prediction) -> None:
        verdict = prediction.verdict
        self.counts[verdict.verdict] += 1
        if verdict.error and len(self._errors) < _MOST:
            self._errors.append(verdict)
        elif verdict.verdict == "ood":
            keep = heapq.heappush if len(self._strangest) < _MOST else heapq.heappushpop
            keep(self._strangest, (verdict.score or 0.0, self.counts["ood"], prediction))

    def write(self, output: Path, reporter: Reporter) -> None:
        run = Run.trained(self.folder)
        samples = located_splits(run, reporter).train
        known = normalize(run.tensors(FEATURES)["readouts"][:, 0], dim=1)
        cards = []
        for _, _, (verdict, path, readouts) in sorted(self._strangest, reverse=True):
            assert readouts is not None
            nearest = (known @ readouts[0]).topk(min(_NEIGHBOURS, len(known))).indices
            flagged = Picture(Sample(path, verdict.path or "", None, digest=""), "flagged")
            cards.append((verdict, [flagged, *(Picture(samples[i], detail=samples[i].label or "") for i in nearest)]))
        sources = thumbnails((picture for _, pictures in cards for picture in pictures), _THUMBNAIL, reporter)
        write_page(
            "gallery.html",
            output,
            title="Flagged images",
            counts=self.counts,
            rate=self.rate,
            cards=cards,
            errors=self._errors,
            sources=sources,
            missing=sum(source is None for source in sources.values()),
            blocky=False,
        )
