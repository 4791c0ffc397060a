"""A taught run on disk. It is built whole beside the one in use, and keeps the untaught files for any later change."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.graphs import scorer_graph
from apexctl.building.stored import read_head
from apexctl.data.samples import Sample
from apexctl.data.splits import Splits
from apexctl.embeddings import Arrays, Embeddings, concatenate
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.calibrating import store_calibration
from apexctl.engine.checks import run_checks
from apexctl.engine.located import located_splits
from apexctl.engine.processes import current_world
from apexctl.engine.teaching.refit import Refit, ScoredImages
from apexctl.engine.teaching.taught import Taught
from apexctl.errors import InputError, counted
from apexctl.progress import Reporter
from apexctl.run import files
from apexctl.run.calibration import read_calibration, read_calibration_images
from apexctl.run.lessons import (
    Example,
    Lesson,
    examples_of,
    keep_pending,
    read_lessons,
    taught_calibration,
    write_lessons,
)
from apexctl.run.record import Run
from apexctl.run.writing import link, put_revision_in_place, revising
from apexctl.runtime.model import Model, load_model
from apexctl.storage import StoredArrays, remove, write_arrays, write_bytes
from apexctl.tensor_files import write_tensors

_FITTED = (files.RECORD, files.HEAD, files.PROTOTYPES, files.FEATURES, files.STATISTICS, files.SCORER_GRAPH)
_OF_TRAINING = (files.K, files.SPLITS, files.CHECKPOINT, files.LOG, files.TRACKERS, files.BACKBONE, files.ENCODER_GRAPH)
_KEPT_UNTAUGHT = (*_FITTED, files.CALIBRATION, files.K)


@dataclass(frozen=True)
class Revision:
    """Another version of the `standing` run, which grows in `folder`. All processes use it, under the run's lock."""

    standing: Run
    folder: Path
    reporter: Reporter

    @cached_property
    def model(self) -> Model:
        """The standing run's."""
        return load_model(self.standing, current_world().device)

    @cached_property
    def splits(self) -> Splits:
        return current_world().on_main(lambda: located_splits(self.standing, self.reporter))

    @cached_property
    def untaught(self) -> Run:
        """A folder with all that teaching changes, as it was without any lesson, but with the newest calibration."""
        standing, folder, world = self.standing, self.folder / files.UNTAUGHT, current_world()
        taught = world.on_main(lambda: taught_calibration(standing.folder))
        source = standing.folder / files.UNTAUGHT if taught else standing.folder
        if not (source / files.RECORD).exists():
            raise InputError(f"{source} is gone. Restore it from a copy, or train again with --force.")
        world.on_main(lambda: link(source, folder, _KEPT_UNTAUGHT))
        run = Run.trained(folder)
        if (
            taught
            and taught != read_calibration(standing).identity
            and (fresh := stored_calibration(standing, self.splits))
        ):
            scores = FittedScorer.load(run, read_head(run))(fresh.embeddings).scores
            store_calibration(run, fresh.samples, fresh.embeddings, scores, "held-out", world, self.reporter)
        return run

    def _calibration_images(self, refit: Refit) -> ScoredImages:
        """An earlier format kept only the scores, so its images are found again by those."""
        calibration = read_calibration(self.untaught)
        if stored := stored_calibration(self.untaught, self.splits):
            return stored
        if calibration.method == "cross-fit":
            return refit.cross_fit()
        samples = self.splits.calibration
        if len(samples) == len(calibration.scores) and all(sample.path.exists() for sample in samples):
            embeddings = self._encoder.encode(samples, "Encoding calibration images")
            scores = refit.untaught(embeddings).scores
            if np.allclose(np.sort(scores), calibration.scores, rtol=1e-2, atol=1e-3):
                return ScoredImages(samples, embeddings, scores)
        raise InputError(
            f"An earlier release calibrated {self.standing.folder}, and did not keep the images. Run "
            "`apexctl calibrate` on them again, and then teach."
        )

    @cached_property
    def _encoder(self) -> SampleEncoder:
        return SampleEncoder(self.model.encoder, current_world(), self.reporter)

    def _embeddings(self, examples: Sequence[Example]) -> Arrays:
        """Only those that the standing run has not been taught are encoded."""
        found: dict[str, Arrays] = {}
        if files.LESSON_EMBEDDINGS in self.standing.record.checksums:
            stored = self.standing.arrays(files.LESSON_EMBEDDINGS)
            found = {digest: Embeddings.among(stored)[[row]] for row, digest in enumerate(stored.notes["digests"])}
        new = [example.sample(self.folder) for example in examples if example.digest not in found]
        found |= zip((sample.digest for sample in new), self._encoder.stream(new, "Encoding the examples"), strict=True)
        return concatenate(found[example.digest] for example in examples)

    def learn(self, lessons: Sequence[Lesson], images_in: Path) -> Taught:
        """What the lessons teach the untaught run. The run folder `images_in` has their images, unless this one has."""
        read_calibration(self.standing)
        examples = examples_of(lessons)
        names = [example.digest for example in examples if not example.file(self.folder).exists()]
        current_world().on_main(lambda: link(images_in / files.LESSON_IMAGES, self.folder / files.LESSON_IMAGES, names))
        if lost := [example.path for example in examples if not example.file(self.folder).exists()]:
            raise InputError(f"{images_in / files.LESSON_IMAGES} has lost its copy of {lost[0]}. Undo that lesson.")
        refit = Refit(self.untaught, self.splits, examples, self._embeddings(examples), self.reporter)
        _refuse_twins(refit)
        return Taught(refit, self._calibration_images(refit), read_calibration(self.untaught).method)

    def write(self, taught: Taught | None, lessons: Sequence[Lesson]) -> Run:
        """The whole revision, checked. With nothing taught, that is the untaught run."""
        world, untaught = current_world(), self.untaught

        def start() -> None:
            link(self.standing.folder, self.folder, (*_OF_TRAINING, files.ONNX, files.EXPORTS))
            link(untaught.folder, self.folder, (*_FITTED, files.CALIBRATION))

        world.on_main(start)
        kept = deepcopy(untaught.record)
        run = Run(self.folder, replace(deepcopy(self.standing.record), checksums=kept.checksums, graphs=kept.graphs))
        if taught:
            scorer, (samples, embeddings, scores) = taught.scorer, taught.calibration
            run.record = world.on_main(lambda: _write_scorer(run, taught.refit, scorer)).record
            aside = StoredArrays(untaught.folder / files.CALIBRATION).get("foreign")
            store_calibration(run, samples, embeddings, scores, taught.method, world, self.reporter, aside)
            world.on_main(lambda: write_lessons(self.folder, lessons, read_calibration(run).identity))
        else:
            world.on_main(run.save)
            world.on_main(lambda: remove(untaught.folder))
        world.on_main(lambda: run_checks(run, load_model(run, world.device), self.reporter, self.splits))
        return run

    def put_in_place(self) -> Run:
        current_world().on_main(lambda: put_revision_in_place(self.standing.folder))
        return Run.trained(self.standing.folder)


def stored_calibration(run: Run, splits: Splits) -> ScoredImages | None:
    """The run's calibration images, each once, if it kept them."""
    if (images := read_calibration_images(run)) is None:
        return None
    own = {sample.digest: sample for sample in splits.train + splits.calibration}
    row_of = {image: row for row, image in enumerate(zip(images.names, images.digests, strict=True))}
    samples = [own.get(digest) or Sample(Path(name), name, None, digest) for name, digest in row_of]
    rows = list(row_of.values())
    return ScoredImages(samples, images.embeddings[rows], read_calibration(run).scores[rows])


@contextmanager
def revision_of(run: Run, reporter: Reporter) -> Iterator[Revision]:
    """Whatever has not been put in place by the end is dropped."""
    with ExitStack() as held:
        yield Revision(run, current_world().on_main(lambda: held.enter_context(revising(run.folder))), reporter)


def inherit_lessons(run: Run, replaced: Path, reporter: Reporter) -> None:
    """Teach a new run the lessons of the one that it is to replace. Lessons that it cannot learn yet are kept."""
    if not (lessons := read_lessons(replaced)):
        return
    reporter.note(f"Teaching the run's {counted(len(lessons), 'lesson')} again. `apexctl teach --list` shows them.")
    try:
        current_world().on_main(lambda: _check_same_task(examples_of(lessons), Run.trained(replaced), run))
        with revision_of(run, reporter) as revision:
            revision.write(revision.learn(lessons, replaced), lessons)
            revision.put_in_place()
    except InputError as error:
        reporter.warn(f"The lessons are kept, but not in use. {error} After that, `apexctl teach` takes them up.")
        current_world().on_main(lambda: keep_pending(lessons, replaced, run.folder))


def _check_same_task(examples: Sequence[Example], old: Run, new: Run) -> None:
    """What was known to the `old` run need not be known to one that has learnt other things."""
    way_out = "Take back those that no longer hold, with `apexctl teach --undo NUMBER`, or `--undo all`."
    before, now = old.read_splits(), new.read_splits()
    if not _digests(before.train, before.calibration) & _digests(now.train, now.calibration, now.test):
        raise InputError(f"They were taught to a detector of wholly other images. {way_out}")
    barred = _digests(now.left_out, now.faulty) - _digests(before.left_out, before.faulty)
    dropped = set(old.classes) - set(new.classes) if old.has_classes and new.recipe.labels else set()
    for example in (example for example in examples if example.verdict == "id"):
        if example.digest in barred or (dropped and example.class_ not in new.classes):
            raise InputError(f'"{example.path}" was taught as known, and may be of a kind that no longer is. {way_out}')


def _digests(*parts: Sequence[Sample]) -> set[str]:
    return {sample.digest for part in parts for sample in part}


def _refuse_twins(refit: Refit) -> None:
    """Files of other bytes may still hold the same pixels."""
    seen: dict[bytes, Example] = {}
    for row, example in enumerate(refit.examples):
        twin = seen.setdefault(b"".join(each.tobytes() for each in refit.taught[row].named().values()), example)
        if twin.verdict != example.verdict:
            raise InputError(
                f'Nothing was taught: "{twin.path}" ({twin.verdict}) and "{example.path}" ({example.verdict}) are the '
                "same picture to the detector. Keep the one that is right; --undo takes back an earlier lesson."
            )


def _write_scorer(run: Run, refit: Refit, scorer: FittedScorer) -> Run:
    if refit.changed:
        write_tensors(run.folder / files.HEAD, scorer.head.state_dict())
        run.write_features(refit.images, refit.run.read_cross_fitted())
        if refit.learnt.prototypes:
            write_tensors(run.folder / files.PROTOTYPES, vars(refit.learnt.prototypes))
    scorer.save(run)
    digests = {"digests": [example.digest for example in refit.examples]}
    write_arrays(run.folder / files.LESSON_EMBEDDINGS, refit.taught.named(), digests)
    if "scorer" in run.record.graphs:
        write_bytes(run.folder / files.SCORER_GRAPH, scorer_graph(scorer, concatenate([refit.taught[:8]] * 2)))
    run.seal(*(name for name in _FITTED if name != files.RECORD), files.LESSON_EMBEDDINGS)
    return run
