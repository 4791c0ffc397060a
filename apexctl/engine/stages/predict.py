"""The predict stage: a verdict for each image and frame of some sources, as soon as it is ready."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apexctl.data.buckets import is_address, without_secrets
from apexctl.data.files import File
from apexctl.data.frames.live import LiveStream, is_live
from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import Source, find_source
from apexctl.data.streamed import files_to_judge
from apexctl.engine.batches.advancing import with_progress
from apexctl.engine.batches.sharing import is_mine, merged
from apexctl.engine.batches.tally import Summary, Tally
from apexctl.engine.running import join, report_device
from apexctl.errors import InputError
from apexctl.hardware import DeviceChoice
from apexctl.locations import data_root
from apexctl.method.statistics.batches import fewest_discoveries
from apexctl.progress import Reporter
from apexctl.run.checks import failed
from apexctl.run.lessons import warn_of_pending
from apexctl.runtime.detector import Detector, Judged, discoveries
from apexctl.runtime.frames import for_keeping, frame_items, read_ahead
from apexctl.runtime.items import Item

if TYPE_CHECKING:
    from apexctl.engine.batches.folder import BatchFolder, Launch


class Predictions:
    """Iterate over it once for the verdicts; after that, it has their `summary`.

    With `parts`, the verdicts go into that folder. Each process then yields only those that it adds, and the summary
    covers the whole folder. With `pictures`, the item of every verdict can still be loaded, for a page or a map.
    Whatever can be refused is refused on creation, before the first verdict is asked for.
    """

    summary: Summary

    def __init__(
        self,
        sources: Sequence[str],
        folder: Path,
        rate: float,
        reporter: Reporter,
        *,
        discovery_rate: float | None = None,
        device: DeviceChoice = None,
        table: Mapping[str, Any] | None = None,
        parts: str | None = None,
        pictures: bool = False,
    ) -> None:
        self.rate, self.discovery_rate, self._reporter, self._pictures = rate, discovery_rate, reporter, pictures
        self._processes, device = join(device)
        self.detector = Detector.load(folder, device=device)
        self.detector.check_rates(rate, discovery_rate)
        report_device(self.detector.model, device, self._processes, reporter)
        if findings := " ".join(check.finding for check in failed(self.detector.checks)):
            reporter.warn(f"This detector failed a check. {findings}")
        warn_of_pending(self.detector.run.folder, reporter)
        options = ReadOptions(**table or {})
        self.tally, self._every = Tally(self.detector.calibration), options.every or None
        self.live = self._live_stream(sources, parts)

        found = [] if self.live else [find_source(source, options) for source in sources]
        self._batch = self._open_batch(parts, found) if parts else None
        if self._batch:
            found = [replace(each, shown_as=self._batch[1].names[without_secrets(each.address)]) for each in found]
        listings = [files_to_judge(source, reporter, lazily=bool(parts)) for source in found]
        listed = [file for listing in listings if isinstance(listing, list) for file in listing]
        self._files = chain.from_iterable(listings)
        self._listed = listed if found and all(isinstance(listing, list) for listing in listings) else None
        self.places = [(data_root() / each.address).resolve() for each in found if not is_address(each.address)]
        self.paths = [file.path for file in listed if file.path]

    def __iter__(self) -> Iterator[Judged]:
        yield from self._into_parts(*self._batch) if self._batch else self._in_order()
        self._warn_if_none_could_be_found()

    def _live_stream(self, sources: Sequence[str], parts: str | None) -> LiveStream | None:
        if not (address := next(filter(is_live, sources), None)):
            return None
        if len(sources) > 1 or self._processes.size > 1:
            raise InputError("A live stream has no end, so it needs a command and a process to itself.")
        if parts:
            raise InputError("A live stream cannot be resumed, so it takes no folder. Redirect its rows to a file.")
        if self.discovery_rate is not None:
            raise InputError("A false-discovery rate needs a whole batch. For a live stream, use --false-alarm-rate.")
        return LiveStream(address, self._every)

    def _open_batch(self, place: str, sources: list[Source]) -> "tuple[BatchFolder, Launch]":
        from apexctl.engine.batches.folder import BatchFolder, Terms  # a lone verdict need not wait for these

        rate = self.rate if self.discovery_rate is None else None
        folder = BatchFolder(
            place, Terms(self.detector.identity, rate, self.discovery_rate, self._every), self._reporter
        )
        names = {without_secrets(source.address): source.shown_as for source in sources}
        return folder, self._processes.on_main(partial(folder.plan, names))

    def _read(self, files: Iterable[File]) -> Iterator[Iterator[Item]]:
        return read_ahead(files, self.detector.model.encoder.decoder.version, self._every)

    def _into_parts(self, folder: "BatchFolder", launch: "Launch") -> Iterator[Judged]:
        from apexctl.engine.batches.resuming import judge_what_is_left

        processes, judge = self._processes, partial(self.detector.judge, rate=folder.terms.rate)
        processes.on_main(partial(folder.claim, launch))
        numbered = judge_what_is_left(self._files, self._read, judge, folder, launch, processes)
        yield from with_progress(numbered, self._listed, self._reporter)
        processes.collect(None)  # every part is written
        self.summary = processes.on_main(partial(folder.finish, launch, self.detector.calibration))

    def _in_order(self) -> Iterator[Judged]:
        if self.live:
            items = frame_items(self.live.name, self.live)
            judged = self.detector.judge(items, self.rate, live=True)
        else:
            numbered = self._own_share()
            numbered = merged(numbered, self._processes) if self._processes.size > 1 else numbered
            judged = with_progress(numbered, self._listed, self._reporter)
        if self.discovery_rate is not None:  # it decides no image before it has seen them all
            batch = list(judged)
            verdicts = discoveries([each.verdict for each in batch], self.discovery_rate)
            judged = (each._replace(verdict=verdict) for each, verdict in zip(batch, verdicts, strict=True))
        for each in judged:
            self.tally.add(each.verdict)
            yield each
        self.summary = replace(self.tally.summary(), dropped_frames=self.live.dropped if self.live else None)

    def _own_share(self) -> Iterator[tuple[int, Judged]]:
        """This process's verdicts, each with the number of its file."""
        of_files, of_items = deque[int](), deque[int]()

        def files() -> Iterator[File]:
            for number, file in enumerate(self._files):
                if is_mine(file.name, self._processes):
                    of_files.append(number)
                    yield file

        def items() -> Iterator[Item]:
            for found in self._read(files()):
                number = of_files.popleft()
                for item in found:
                    of_items.append(number)
                    yield item

        held = self._processes.size > 1 or self.discovery_rate is not None
        for judged in self.detector.judge(items(), self.discovery_rate or self.rate):
            item = for_keeping(judged.item, picture=self._pictures) if held else judged.item
            yield of_items.popleft(), judged._replace(item=item)

    def _warn_if_none_could_be_found(self) -> None:
        if self.discovery_rate is not None and not self.summary.flagged:
            calibration = len(self.detector.calibration)
            fewest = fewest_discoveries(self.summary.images + self.summary.frames, calibration, self.discovery_rate)
            if fewest > 1:
                self._reporter.warn(
                    f"With {calibration:,} calibration images, this rate cannot flag fewer than {fewest:,} images of "
                    "this batch, however strange. To find fewer, use --false-alarm-rate, or `apexctl calibrate` on "
                    "more images."
                )
