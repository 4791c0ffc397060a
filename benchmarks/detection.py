"""Detection quality on three tasks, beside pytorch-ood's detectors on the same images and features.

The image folders are looked up under the data root; docs/benchmarks.md says what they hold.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from pytorch_ood import detector
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.engine.features import SharedExtractor
from apexctl.engine.ood_sets import choose_images
from apexctl.engine.open_run import Request, make_plan
from apexctl.engine.stages.train import complete
from apexctl.judge import Judge, stored_evidence
from apexctl.locations import data_root
from apexctl.method.metrics import detection_metrics
from apexctl.progress import SILENT
from apexctl.recipe import Settings
from apexctl.run.files import FEATURES

Score = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Task:
    """`ood` gives each set's limit."""

    dataset: str
    ood: dict[str, int | None]
    settings: Settings = field(default_factory=dict)
    id_limit: int | None = None


def tasks() -> dict[str, Task]:
    textures, even = str(data_root() / "textures/test"), sorted((data_root() / "textures/train").iterdir())
    even_names = [folder.name for folder in even if int(folder.name) % 2 == 0]
    cifar_ood = dict.fromkeys(("svhn", textures, "miniplaces", "cifar10"), 1000)
    return {
        "cifar": Task("cifar100", cifar_ood, {"per_class": 100}, id_limit=2000),
        "nette": Task("nette", {"nette-unseen": None, textures: 300}),
        "textures": Task("textures", {"left-out": None}, {"leave_out": even_names}),
    }


def probe(x: Tensor, labels: Tensor, c: float) -> Score:
    fit = LogisticRegression(C=c, max_iter=1000).fit(x, labels)
    return lambda features: torch.from_numpy(fit.decision_function(features))


def peers(readouts: Tensor, labels: Tensor) -> Iterator[tuple[str, Score]]:
    """The peers on the unit class token; and the best of them on both of the readouts that fusion sees."""

    def h(readouts: Tensor) -> Tensor:
        return normalize(readouts[:, 0], dim=1)

    def both(readouts: Tensor) -> Tensor:
        return normalize(normalize(readouts, dim=2).flatten(1), dim=1)

    on_features = {"Mahalanobis": detector.Mahalanobis(None), "relative Mahalanobis": detector.RMD(None)}
    for name, peer in (on_features | {f"nearest neighbour, k = {k}": detector.KNN(None, k) for k in (1, 50)}).items():
        peer.fit_features(h(readouts), labels)
        yield name, lambda r, peer=peer: peer.predict_features(h(r))
    on_logits = {"energy": detector.EnergyBased, "max logit": detector.MaxLogit, "max softmax": detector.MaxSoftmax}
    for c in (1, 10, 100):
        logits = probe(h(readouts), labels, c)
        for name, kind in on_logits.items():
            yield (
                f"probe (C = {c}), {name}",
                lambda r, kind=kind, logits=logits: kind(None).predict_logits(logits(h(r))),
            )
    wide = probe(both(readouts), labels, 10)
    yield (
        "probe (C = 10) with the mean patch, energy",
        lambda r: detector.EnergyBased(None).predict_logits(wide(both(r))),
    )


def measure(task: Task, recipe: str, seed: int, with_peers: bool) -> dict[str, np.ndarray]:
    """Each detector's AUROC and FPR95, as means over the task's OOD sets."""
    with TemporaryDirectory() as folder:
        request = Request(Path(folder), task.dataset, recipe, task.settings | {"seed": seed, "subset_seed": 0})
        run = complete(request, make_plan(request), SILENT, calibrate=False)
        (encoder, head), train = run.read_model(), run.tensors(FEATURES)
        evidence = stored_evidence(run, head, run.recipe)
        sets = [choose_images(run, [name], None, n, task.id_limit or 10**9, SILENT) for name, n in task.ood.items()]
    samples = [sets[0].known, *(images for each in sets for images in each.ood.values())]
    known, *ood = (SharedExtractor.of(encoder).exactly(images, "", SILENT) for images in samples)

    judges = {name: Judge.fit(evidence, head, name) for name in ("fusion", "paos")}
    scorers: dict[str, Score] = {f"apexctl {name}": lambda r, j=judge: j(r)[1] for name, judge in judges.items()}
    scorers |= peers(train["readouts"], train["labels"]) if with_peers else {}
    figures = {}
    for name, score in scorers.items():
        known_scores = score(known)
        metrics = [detection_metrics(known_scores, score(readouts), resamples=1) for readouts in ood]
        figures[name] = np.mean([(each.auroc, each.fpr95) for each in metrics], axis=0)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="frozen")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-peers", action="store_true")
    options, results = parser.parse_args(), defaultdict(list)
    for task in tasks().values():
        for seed in range(options.seeds):
            for name, figures in measure(task, options.recipe, seed, not options.no_peers).items():
                results[name].append(figures)

    print(f"| Detector | {' | '.join(tasks())} | Mean AUROC | cifar FPR95 |")
    for name, rows in results.items():
        auroc, fpr95 = np.reshape(rows, (-1, options.seeds, 2)).transpose(2, 0, 1)
        cells = [f"{values.mean():.2f} ± {values.std(ddof=1):.2f}" for values in (*auroc, auroc.mean(0), fpr95[0])]
        print(f"| {name} | {' | '.join(cells)} |")
