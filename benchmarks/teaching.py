"""What a few examples teach: of strangers on the five tasks, of faults on parts, and whether the rate still holds."""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import apexctl
from apexctl.data.samples import Sample
from apexctl.data.splits.groups import calibration_rows
from apexctl.embeddings import Arrays, concatenate
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.launch import Processes
from apexctl.engine.teaching.refit import Refit
from apexctl.engine.teaching.revision import stored_calibration
from apexctl.engine.teaching.taught import Taught
from apexctl.locations import data_root
from apexctl.method.statistics.calibration import DEFAULT_RATE, p_values
from apexctl.progress import SILENT
from apexctl.run.calibration import read_calibration
from apexctl.run.lessons import Example
from apexctl.run.record import Run
from apexctl.runtime.model import load_model
from benchmarks.defects import is_reported
from benchmarks.tasks import Task, tasks, write_table

TASKS = ("cifar", "nette", "textures", "aerial", "broad")
COUNTS, FAULTY_EXAMPLES = (1, 5, 20), 5
Mask = NDArray[np.bool_]


@dataclass
class Subject:
    """A trained run, with known test images and unfamiliar ones. It learns lessons as `teach` does, in memory."""

    run: Run
    known: Sequence[Sample]
    unfamiliar: Sequence[Sample]

    @cached_property
    def embeddings(self) -> Arrays:
        """Of the known images, and then of the unfamiliar ones."""
        encoder = SampleEncoder(load_model(self.run).encoder, Processes(), SILENT)
        return concatenate(encoder.encode(each, "") for each in (self.known, self.unfamiliar))

    def _split(self, flagged: Mask) -> tuple[Mask, Mask]:
        return flagged[: len(self.known)], flagged[len(self.known) :]

    @cached_property
    def untaught(self) -> tuple[Mask, Mask]:
        """Which of the known images are flagged, and which of the unfamiliar ones."""
        scores = load_model(self.run).scorer(self.embeddings).scores
        return self._split(p_values(scores, read_calibration(self.run).scores) <= DEFAULT_RATE)

    def taught(self, unfamiliar: Sequence[int], known: Sequence[int] = ()) -> tuple[Mask, Mask]:
        """The same, after a lesson of the images in those rows."""
        examples = [Example("", self.known[row].digest, "id") for row in known]
        examples += [Example("", self.unfamiliar[row].digest, "ood") for row in unfamiliar]
        rows, splits = [*known, *(len(self.known) + row for row in unfamiliar)], self.run.read_splits()
        refit = Refit(self.run, splits, examples, self.embeddings[rows], SILENT)
        taught = Taught(refit, stored_calibration(self.run, splits), read_calibration(self.run).method)
        samples, _, scores = taught.calibration
        calibration = np.sort(scores[calibration_rows(samples, scores)])
        return self._split(p_values(taught.scorer(self.embeddings).scores, calibration) <= DEFAULT_RATE)

    def by_regression(self, unfamiliar: Sequence[int]) -> tuple[Mask, Mask]:
        """The same by a logistic regression. Its threshold is set on the known test images, which favours it."""
        trained, shown = self.run.read_features().embeddings[:2000], self.embeddings[len(self.known) :][unfamiliar]
        x, judged = (
            np.hstack([normalize(each.named()[name]) for name in trained.named()])
            for each in (concatenate([trained, shown]), self.embeddings)
        )
        model = LogisticRegression(class_weight="balanced").fit(x, np.arange(len(x)) >= len(trained))
        scores = model.decision_function(judged)
        return self._split(scores > np.quantile(scores[: len(self.known)], 1 - DEFAULT_RATE))


def subject_of(task: Task, folder: Path, seed: int = 0) -> tuple[Subject, NDArray[np.str_]]:
    """With each unfamiliar image's kind: its class in the near set; a far set is one kind."""
    apexctl.train(task.dataset, run=folder, recipe="frozen", settings=task.settings | {"seed": seed, "subset_seed": 0})
    known, *sets = task.images(run := Run.trained(folder))
    kinds = [
        str(sample.label) if name == "left-out" or name == "cifar10" or "unseen" in name else name
        for name, samples in zip(task.ood, sets, strict=True)
        for sample in samples
    ]
    return Subject(run, known, [sample for samples in sets for sample in samples]), np.array(kinds)


def draw(kinds: NDArray[np.str_], count: int, seed: int) -> tuple[list[int], Mask, Mask]:
    """The rows of `count` examples of half the kinds; which other images are of those kinds; and which are not."""
    rng, names = np.random.default_rng(seed), np.unique(kinds)
    shown = rng.permutation(names)[: len(names) // 2]
    rows = [row for name in shown for row in rng.permutation(np.flatnonzero(kinds == name))[:count].tolist()]
    return rows, np.isin(kinds, shown) & ~np.isin(np.arange(len(kinds)), rows), ~np.isin(kinds, shown)


def strangers(subject: Subject, kinds: NDArray[np.str_], seed: int) -> Iterator[tuple[str, list[float]]]:
    for count in COUNTS:
        rows, alike, others = draw(kinds, count, seed)
        if alike.any():
            found = {"untaught": subject.untaught, "teach": subject.taught(rows)}
            for name, (alarms, caught) in (found | {"logistic regression": subject.by_regression(rows)}).items():
                yield f"{count} examples, {name}", [1 - caught[alike].mean(), caught[others].mean(), alarms.mean()]


def faults(subject: Subject, seed: int) -> Iterator[tuple[str, list[float]]]:
    """The examples are any five faulty parts, or five misses. Only images that chose no setting are judged."""
    reported = [np.array([is_reported(sample) for sample in each]) for each in (subject.known, subject.unfamiliar)]
    order = np.random.default_rng(seed).permutation(len(subject.unfamiliar))
    for name, pool in (("any five", order), ("five misses", order[~subject.untaught[1][order]])):
        rows = pool[:FAULTY_EXAMPLES].tolist()
        judged = reported[1] & ~np.isin(np.arange(len(order)), rows)
        for when, (alarms, caught) in (("before", subject.untaught), ("after", subject.taught(rows or [0]))):
            yield f"{name}, {when}", [caught[judged].mean(), alarms[reported[0]].mean()]


def rate(task: Task, folder: Path, seed: int) -> Iterator[tuple[str, list[float]]]:
    """All of the task's known images are split afresh. Half of the test images are reviewed, and the rest judged."""
    files = sorted(path for path in (data_root() / task.dataset).glob("*/*/*") if path.is_file())
    tested = np.random.default_rng(seed).permutation(len(files)) < 0.4 * len(files)
    rows = ((path, path.parent.name, "test" if test else "train") for path, test in zip(files, tested, strict=True))
    pooled = Task(write_table(folder.with_suffix(".csv"), rows), task.ood, task.settings)
    subject, kinds = subject_of(pooled, folder, seed)
    half, examples = len(subject.known) // 2, draw(kinds, 5, seed)[0]
    yield "untaught", [subject.untaught[0][half:].mean()]
    yield "5 of each of half the kinds", [subject.taught(examples)[0][half:].mean()]
    alarms = np.flatnonzero(subject.untaught[0][:half]).tolist()
    yield "and the false alarms so far", [subject.taught(examples, alarms)[0][half:].mean()]


def show(title: str, figures: dict[str, dict[str, list[list[float]]]], *, spread: bool = False) -> None:
    """`figures` has each row's draws for each task. A cell gives their means, in percent."""
    names = list(dict.fromkeys(name for row in figures.values() for name in row))
    print(f"\n| {title} | {' | '.join(names)} | Mean |")
    for row, by_task in figures.items():
        means = {name: 100 * np.mean(draws, axis=0) for name, draws in by_task.items()}
        cells = {name: " / ".join(f"{each:.1f}" for each in mean) for name, mean in means.items()}
        for name, draws in by_task.items() if spread else ():
            cells[name] += f" ± {100 * np.std(draws, ddof=1) / len(draws) ** 0.5:.1f}"
        mean = " / ".join(f"{each:.1f}" for each in np.mean([*means.values()], axis=0))
        print(f"| {row} | {' | '.join(cells.get(name, '') for name in names)} | {mean} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["strangers", "faults", "rate"])
    parser.add_argument("names", nargs="*", help="tasks or parts")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--runs", type=Path, help="keep the runs here, and use them again")
    options, figures = parser.parse_args(), defaultdict(lambda: defaultdict(list))
    usual = {"strangers": TASKS, "faults": ("screw", "tile", "toothbrush", "transistor"), "rate": ("aerial",)}
    with TemporaryDirectory() as scratch:
        (folder := options.runs or Path(scratch)).mkdir(exist_ok=True)
        known_tasks = {} if options.what == "faults" else tasks(folder)
        for name in options.names or usual[options.what]:
            if options.what == "strangers":
                subject, kinds = subject_of(known_tasks[name], folder / name)
                rows = (row for seed in range(options.draws) for row in strangers(subject, kinds, seed))
            elif options.what == "faults":
                apexctl.train(data_root() / "parts" / name, run=folder / name)
                splits = Run.trained(folder / name).read_splits()
                subject = Subject(Run.trained(folder / name), splits.test, splits.faulty)
                rows = (row for seed in range(options.draws) for row in faults(subject, seed))
            else:
                rows = (r for s in range(options.draws) for r in rate(known_tasks[name], folder / f"{name}-{s}", s))
            for row, values in rows:
                figures[row][name].append(values)
    titles = {"strangers": "Missed / other kinds caught / false alarms", "faults": "Recall / false alarms"}
    show(titles.get(options.what, "False alarms"), figures, spread=options.what == "rate")


if __name__ == "__main__":
    main()
