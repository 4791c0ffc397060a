"""What a run has been taught. It keeps a copy of each image, so that any later model of the run can learn it too."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import report_skipped
from apexctl.data.sources.tables.corrections import Truth
from apexctl.errors import InputError
from apexctl.progress import SILENT, Reporter
from apexctl.run.files import LESSON_IMAGES, LESSONS
from apexctl.run.writing import link
from apexctl.storage import read_json, write_json


@dataclass(frozen=True)
class Example:
    """A taught image. `class_` is None unless the user named it."""

    path: str
    digest: str
    verdict: Truth
    class_: str | None = None

    def __post_init__(self) -> None:
        if self.verdict not in ("id", "ood") or not self.digest.isalnum():
            raise TypeError("not an example")

    def file(self, run: Path) -> Path:
        """The run's own copy."""
        return run / LESSON_IMAGES / self.digest

    def sample(self, run: Path) -> Sample:
        return Sample(self.file(run), self.path, self.class_, self.digest)


@dataclass(frozen=True)
class Lesson:
    """The examples of one `teach`. Its `number` stays when other lessons are undone."""

    number: int
    time: str
    examples: list[Example]


def _document(run: Path) -> dict[str, Any]:
    return read_json(run / LESSONS) if (run / LESSONS).exists() else {"lessons": []}


def read_lessons(run: Path) -> list[Lesson]:
    """Oldest first; empty for a run that has been taught nothing."""
    try:
        return [
            Lesson(each["number"], each["time"], [Example(**example) for example in each["examples"]])
            for each in _document(run)["lessons"]
        ]
    except (InputError, KeyError, TypeError) as error:
        raise InputError(
            f"{run / LESSONS} is damaged. Restore it from a copy; or delete it, and train again with --force."
        ) from error


def write_lessons(run: Path, lessons: Sequence[Lesson], calibration: str | None) -> None:
    """`calibration` is the identity of the one that teaching made; None if the lessons have yet to be learnt."""
    write_json(run / LESSONS, {"lessons": [asdict(lesson) for lesson in lessons], "calibration": calibration})


def taught_calibration(run: Path) -> str | None:
    """What `write_lessons` was told. If the run's calibration is another, `calibrate` has replaced it since."""
    return _document(run).get("calibration")


def keep_pending(lessons: Sequence[Lesson], source: Path, run: Path) -> None:
    """Give an untaught run the lessons of the run `source`, to learn later."""
    link(source / LESSON_IMAGES, run / LESSON_IMAGES, (example.digest for example in examples_of(lessons)))
    write_lessons(run, lessons, None)


def are_pending(run: Path) -> bool:
    """Whether the run has lessons that it could not learn yet, as it was trained again with no calibration."""
    return bool(read_lessons(run)) and not taught_calibration(run)


def examples_of(lessons: Iterable[Lesson]) -> list[Example]:
    """One for each image. A later one can only add a class."""
    return list({example.digest: example for lesson in lessons for example in lesson.examples}.values())


def not_taught(samples: Sequence[Sample], run: Path, reporter: Reporter = SILENT) -> list[Sample]:
    """The samples that can still test or calibrate the run: those that it has not been taught."""
    taught = {example.digest for example in examples_of(read_lessons(run))}
    report_skipped(((sample.name, "taught to the run") for sample in samples if sample.digest in taught), reporter)
    return [sample for sample in samples if sample.digest not in taught]


def warn_of_pending(run: Path, reporter: Reporter) -> None:
    if are_pending(run):
        reporter.warn("This run has lessons that are not in use. `apexctl teach` takes them up; `--list` shows them.")
