"""The calibrate stage: the scores of known images that the detector never learnt from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from apexctl.data.samples import Sample, identify, one_of_each, shuffled
from apexctl.data.sources.listing import ReadOptions, report_skipped
from apexctl.data.sources.lookup import Source, find_source
from apexctl.data.splits.leaks import mark_copies
from apexctl.devices import DeviceChoice
from apexctl.engine.features import SharedExtractor
from apexctl.engine.known_images import only_known
from apexctl.engine.open_run import located_splits
from apexctl.engine.processes import current_world, start_world
from apexctl.errors import ApexError, InputError, counted
from apexctl.judge import Judge
from apexctl.locations import run_folder
from apexctl.method.statistics.batches import drift
from apexctl.method.statistics.calibration import DEFAULT_RATE, images_needed, p_values
from apexctl.progress import SILENT, Reporter
from apexctl.run.files import CALIBRATION
from apexctl.run.record import Run
from apexctl.storage import write_tensors


@dataclass(frozen=True)
class Calibration:
    images: int
    lowest_rate: float


def calibrate(
    source: str | Path,
    *,
    run: str | Path | None = None,
    table: Mapping[str, str | None] | None = None,
    device: DeviceChoice = None,
    reporter: Reporter = SILENT,
) -> Calibration:
    """Replace the calibration scores with those of fresh known images, which need no labels."""
    world, folder = start_world(device, reporter), run_folder(run)
    Run.trained(folder)
    with world.writing(folder):
        opened = Run.trained(folder)
        encoder, head = opened.read_model()
        samples = world.on_main(
            lambda: _fresh_images(find_source(source, ReadOptions(**table or {})), opened, reporter)
        )
        _, readouts = SharedExtractor.of(encoder).readable(samples, str(source), reporter)
        _refuse_too_few(source, len(readouts), opened)
        scores = Judge.load(opened, head)(readouts).scores
        _warn_if_stranger(scores, opened, reporter)
        store_calibration(opened, scores, "held-out", reporter)
    warn_of_exports(opened.exports(), reporter)
    return Calibration(len(readouts), 1 / (len(readouts) + 1))


def warn_of_exports(exports: list[Path], reporter: Reporter) -> None:
    for path in exports:
        reporter.warn(f"The export {path} is now out of date, and keeps the old verdicts. Run `apexctl export` again.")


def _refuse_too_few(source: str | Path, images: int, run: Run) -> None:
    """A handful of images must not replace a calibration that works."""
    needed = images_needed(DEFAULT_RATE)
    if images < needed and run.done("calibrate") and images < len(run.tensors(CALIBRATION)["scores"]):
        raise InputError(
            f"{source} has {counted(images, 'usable image')}, so the present calibration is kept. "
            f"Give at least {needed} fresh known images."
        )


def _warn_if_stranger(scores: Tensor, run: Run, reporter: Reporter) -> None:
    """Changed conditions call for a new calibration, but strangers among the images look just the same."""
    present = run.tensors(CALIBRATION)["scores"] if run.done("calibrate") else scores[:0]
    if len(present) >= images_needed(DEFAULT_RATE) and (found := drift(scores, present)) and found.drifted:
        flagged = float((p_values(scores, present) <= DEFAULT_RATE).double().mean())
        reporter.warn(
            f"These images look stranger than the last calibration's, which flags {flagged:.0%} of them at a rate of "
            f"{DEFAULT_RATE:.0%}. Images like them will now pass. If some do not belong, remove those and calibrate "
            "again; if conditions have changed, training again would catch more."
        )


def _fresh_images(source: Source, run: Run, reporter: Reporter) -> list[Sample]:
    """One copy of each picture that is neither trained on nor left out. The test images are a last resort."""
    entries = only_known(source.read(reporter), run, reporter)
    splits = located_splits(run, reporter)
    parts = [splits.train, splits.left_out, splits.test, [s for s in identify(entries, reporter, decode=False) if s]]
    if run.groups_near_copies:
        parts = mark_copies(parts, reporter)
    train, left_out, test, offered = parts
    tested = {sample.picture for sample in test}
    barred = {sample.picture: "of a class left out" for sample in left_out}
    barred |= {sample.picture: "a training image, or a copy of one" for sample in train}
    report_skipped(((s.name, barred[s.picture]) for s in offered if s.picture in barred), reporter)
    unseen = one_of_each(shuffled((sample for sample in offered if sample.picture not in barred), "order", 0))
    if not unseen:
        raise InputError(
            f"{source.shown_as} has no known image that the run did not train on. Calibration needs fresh ones."
        )
    fresh = [sample for sample in unseen if sample.picture not in tested]
    if fresh:
        report_skipped(((s.name, "a test image") for s in unseen if s.picture in tested), reporter)
    else:
        reporter.warn("These are the run's test images, so the test split can no longer check the false-alarm rate.")
    return fresh or unseen


def store_calibration(run: Run, scores: Tensor, method: str, reporter: Reporter, foreign: Tensor | None = None) -> None:
    """`foreign` marks those of the run's own calibration images that may not belong."""
    if not scores.isfinite().all() or (len(scores) > 2 and scores.min() == scores.max()):
        raise ApexError(
            "The known images' scores are all equal, or not all finite, so this detector could tell nothing apart. "
            "Check that the images are not blank, or train again with another recipe or scorer."
        )

    def store() -> Run:
        tensors = {"scores": scores.sort().values} | ({} if foreign is None else {"foreign": foreign})
        write_tensors(run.folder / CALIBRATION, tensors, {"method": method})
        run.save("calibrate")
        return run

    run.record = current_world().on_main(store).record
    if len(scores) < (needed := images_needed(DEFAULT_RATE)):
        reporter.warn(
            f"With {counted(len(scores), 'calibration image')} the default false-alarm rate of {DEFAULT_RATE:.0%} "
            f"cannot be met; it needs {needed}. `apexctl calibrate` takes more."
        )
