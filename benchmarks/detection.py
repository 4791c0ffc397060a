"""Detection on each task: with labels, without them, and with strangers hidden among the training images."""

import argparse
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, compress, zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.stored import read_encoder, read_head, read_training_data
from apexctl.data.samples import Sample
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.open_run import Request, make_plan
from apexctl.engine.processes import current_world
from apexctl.engine.stages.train import complete
from apexctl.method.statistics.metrics import detection_metrics
from apexctl.progress import SILENT
from apexctl.recipe import Settings, parse_assignments
from apexctl.run.record import Run
from benchmarks import peers
from benchmarks.peers import Images, Score
from benchmarks.tasks import Task, tasks, write_table

STRANGERS = 0.02
PARTS = ("unlabelled", "peers", "strangers")
Row = tuple[str, str, float]
"""A table's title, a row's name, and its figure."""


def trained(folder: Path, dataset: str, recipe: str, settings: Settings) -> Run:
    request = Request(folder, dataset, recipe, settings)
    return complete(request, make_plan(request), SILENT, calibrate=False)


def ours(run: Run, name: str | None = None) -> Score:
    """The scorer behind the run's verdicts; or else the one of this name, without the trial's weights."""
    head = read_head(run)
    if name is None:
        scorer = FittedScorer.load(run, head)
    else:
        data = replace(read_training_data(run, head, run.recipe), weights={})
        scorer = FittedScorer.fit(data, head, run.recipe, name)
    return lambda images: scorer(images).scores


def figures(score: Score, known: Images, *ood: Images) -> np.ndarray:
    """AUROC and FPR95, as means over the OOD sets."""
    known_scores = score(known)
    metrics = [detection_metrics(known_scores, score(images), resamples=1) for images in ood]
    return np.mean([(each.auroc, each.fpr95) for each in metrics], axis=0)


def our_rows(run: Run, title: str, sets: list[Images]) -> Iterator[Row]:
    auroc, fpr95 = figures(ours(run), *sets)
    yield from ((title, "apexctl fusion", auroc), ("FPR95 of fusion", title.lower(), fpr95))
    yield title, "the same with no trial", figures(ours(run, "fusion"), *sets)[0]
    if trial := run.trial:
        yield f"The trial, {title.lower()}", "estimate", trial.auroc
        yield from ((f"The trial, {title.lower()}", each.name, 100 * each.share) for each in trial.candidates)


def peer_rows(run: Run, sets: list[Images]) -> Iterator[Row]:
    embeddings, labels, _ = run.read_features()
    train = embeddings.map(torch.from_numpy)
    others = [(f"apexctl {name}", ours(run, name)) for name in ("paos", "knn")]
    for name, score in chain(others, peers.with_labels(train, torch.from_numpy(labels))):
        yield "With labels", name, figures(score, *sets)[0]
    for name, score in peers.without_labels(train, run.recipe.seed):
        yield "Without labels", name, figures(score, *sets)[0]


def measure(task: Task, recipe: str, settings: Settings, parts: Collection[str], folder: Path) -> Iterator[Row]:
    settings = task.sampling | {"learn_faulty": True} | settings  # in one task, kinds of fault are the classes
    run = trained(folder / "labelled", task.dataset, recipe, task.settings | settings)
    samples, encoder = task.images(run), SampleEncoder(read_encoder(run), current_world(), SILENT)
    sets = [encoder.encode(images, "").map(torch.from_numpy) for images in samples]
    yield from our_rows(run, "With labels", sets)
    yield from peer_rows(run, sets) if "peers" in parts else ()
    if "unlabelled" not in parts:
        return

    def unlabelled(name: str, images: list[Sample]) -> Run:
        table = write_table(folder / f"{name}.csv", ((sample.path, "known", "train") for sample in images))
        return trained(folder / name, table, recipe, settings | {"test_fraction": 0, "calibration_fraction": 0})

    train = run.read_splits().train
    clean = unlabelled("clean", train)
    yield from our_rows(clean, "Without labels", sets)
    if "strangers" not in parts:
        return

    # The strangers come from the OOD sets in turn, and are not among the images that either run is then tested on.
    mixed = [[each[i] for i in torch.randperm(len(each))] for each in samples[1:]]
    hidden = set([*filter(None, chain(*zip_longest(*mixed)))][: round(STRANGERS * len(train))])
    rest = [each[[sample not in hidden for sample in images]] for each, images in zip(sets, samples, strict=True)]
    dirty, title = unlabelled("dirty", [*train, *hidden]), "With 2% of strangers"
    aside = {sample.digest for sample in compress(dirty.read_splits().train, ~dirty.read_features().trusted)}
    yield title, "AUROC lost", figures(ours(clean), *rest)[0] - figures(ours(dirty), *rest)[0]
    yield title, "strangers set aside, %", 100 * np.mean([sample.digest in aside for sample in hidden])
    yield title, "known images set aside, %", 100 * np.mean([sample.digest in aside for sample in train])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="frozen")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="beside fusion with labels")
    options, tables = parser.parse_args(), defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    with TemporaryDirectory() as scratch:
        chosen = {name: task for name, task in tasks(Path(scratch)).items() if name in (options.tasks or [name])}
        for task, seed in ((task, seed) for task in chosen for seed in options.seeds):
            # Every seed has the same images, so the peers and the hidden strangers need only one.
            parts = set(options.parts) - (set() if seed == options.seeds[0] else {"peers", "strangers"})
            settings = parse_assignments(options.set) | {"seed": seed}
            with TemporaryDirectory() as folder:
                for title, name, figure in measure(chosen[task], options.recipe, settings, parts, Path(folder)):
                    tables[title][name][task].append(figure)

    for title, rows in tables.items():
        print(f"\n| {title} | {' | '.join(chosen)} |")
        for name, by_task in rows.items():
            print(f"| {name} | {' | '.join(_cell(by_task[task]) for task in chosen)} |")


def _cell(values: list[float]) -> str:
    spread = f" ± {np.std(values, ddof=1):.2f}" if len(values) > 1 else ""
    return f"{np.mean(values):.2f}{spread}" if values else "–"


if __name__ == "__main__":
    main()
