"""Detection on five tasks: with labels, without them, and with strangers hidden among the training images."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, compress, zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from apexctl.engine.features import SharedExtractor
from apexctl.judge import Judge, stored_evidence
from torch import Tensor

from apexctl.data.samples import Sample
from apexctl.engine.ood_sets import choose_images
from apexctl.engine.open_run import Request, make_plan
from apexctl.engine.stages.train import complete
from apexctl.method.statistics.metrics import detection_metrics
from apexctl.progress import SILENT
from apexctl.recipe import Settings, parse_assignments
from apexctl.run.record import Run
from benchmarks import peers
from benchmarks.peers import Score
from benchmarks.tasks import Task, tasks, write_table

STRANGERS = 0.02
Row = tuple[str, str, float]
"""A table's title, a row's name, and its figure."""


def trained(folder: Path, dataset: str, recipe: str, settings: Settings) -> Run:
    request = Request(folder, dataset, recipe, settings)
    return complete(request, make_plan(request), SILENT, calibrate=False)


def ours(run: Run, scorer: str = "fusion") -> Score:
    head = run.read_model()[1]
    own = scorer == run.recipe.verdict_scorer
    judge = (
        Judge.load(run, head) if own else Judge.fit(stored_evidence(run, head, run.recipe), head, run.recipe, scorer)
    )
    return lambda readouts: judge(readouts).scores


def figures(score: Score, known: Tensor, ood: list[Tensor]) -> np.ndarray:
    """AUROC and FPR95, as means over the OOD sets."""
    known_scores = score(known)
    metrics = [detection_metrics(known_scores, score(readouts), resamples=1) for readouts in ood]
    return np.mean([(each.auroc, each.fpr95) for each in metrics], axis=0)


def measure(task: Task, recipe: str, settings: Settings, only_ours: bool, folder: Path) -> Iterator[Row]:
    run = trained(folder / "labelled", task.dataset, recipe, task.settings | settings)
    sets = [choose_images(run, [name], None, n, task.id_limit or 10**9, SILENT) for name, n in task.ood.items()]
    samples = [images for each in sets for images in each.ood.values()]
    extractor, (readouts, labels, _) = SharedExtractor.of(run.read_model()[0]), run.read_features()
    known, *ood = (extractor.exactly(images, "", SILENT) for images in (sets[0].known, *samples))

    auroc, fpr95 = figures(ours(run), known, ood)
    yield from (("With labels", "apexctl fusion", auroc), ("FPR95 of fusion", "with labels", fpr95))
    if only_ours:
        return
    for name, score in [("apexctl paos", ours(run, "paos")), *peers.with_labels(readouts, labels)]:
        yield "With labels", name, figures(score, known, ood)[0]
    for name, score in peers.without_labels(readouts, run.recipe.seed):
        auroc = figures(score, known, ood)[0]
        yield from ((title, name, auroc) for title in ("With labels", "Without labels"))

    def unlabelled(name: str, images: list[Sample]) -> Run:
        table = write_table(folder / f"{name}.csv", ((sample.path, "known", "train") for sample in images))
        return trained(folder / name, table, recipe, settings | {"test_fraction": 0, "calibration_fraction": 0})

    train = run.read_splits().train
    clean = ours(unlabelled("clean", train))
    auroc, fpr95 = figures(clean, known, ood)
    yield from (("Without labels", "apexctl fusion", auroc), ("FPR95 of fusion", "without labels", fpr95))

    # The strangers come from the OOD sets in turn, and are not among the images that either run is then tested on.
    mixed = [[each[i] for i in torch.randperm(len(each))] for each in samples]
    hidden = set([*filter(None, chain(*zip_longest(*mixed)))][: round(STRANGERS * len(train))])
    rest = [each[[sample not in hidden for sample in images]] for each, images in zip(ood, samples, strict=True)]
    dirty, title = unlabelled("dirty", [*train, *hidden]), "With 2% of strangers"
    named = {sample.digest for sample in compress(dirty.read_splits().train, (~dirty.read_features()[2]).tolist())}
    yield title, "AUROC lost", figures(clean, known, rest)[0] - figures(ours(dirty), known, rest)[0]
    yield title, "strangers named, %", 100 * np.mean([sample.digest in named for sample in hidden])
    yield title, "known images named, %", 100 * np.mean([sample.digest in named for sample in train])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="frozen")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tasks", nargs="+")
    parser.add_argument("--no-peers", action="store_true", help="only fusion, with labels")
    options, tables = parser.parse_args(), defaultdict(lambda: defaultdict(list))
    with TemporaryDirectory() as scratch:
        chosen = {name: task for name, task in tasks(Path(scratch)).items() if name in (options.tasks or [name])}
        for task, seed in ((task, seed) for task in chosen.values() for seed in range(options.seeds)):
            settings = parse_assignments(options.set) | {"seed": seed, "subset_seed": 0}
            with TemporaryDirectory() as folder:
                for title, name, figure in measure(task, options.recipe, settings, options.no_peers, Path(folder)):
                    tables[title][name].append(figure)

    for title, rows in tables.items():
        print(f"\n| {title} | {' | '.join(chosen)} | Mean |")
        for name, values in rows.items():
            by_task = np.reshape(values, (-1, options.seeds))
            cells = [f"{each.mean():.2f} ± {each.std(ddof=1):.2f}" for each in (*by_task, by_task.mean(0))]
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
