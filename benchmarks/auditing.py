"""The audit beside cleanlab; what a user who reviews its page wins back; and its cost on many vectors."""

import argparse
import resource
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import cross_val_predict

import apexctl
from apexctl.data.samples import Sample
from apexctl.embeddings import Embeddings, concatenate
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.launch import Processes
from apexctl.engine.stages.audit import OUTLIER_SCORE, Audit
from apexctl.method.audit.findings import WEIGHTS, as_one_vector, examine
from apexctl.progress import SILENT
from apexctl.report.audit_page import sections_of
from apexctl.report.review_page import PREVIEW
from apexctl.run.record import Run
from apexctl.runtime.model import load_model
from benchmarks.tasks import Task, tasks, write_table
from benchmarks.teaching import TASKS, Subject, show, subject_of

WRONG_LABELS, STRANGERS, PICTURES = 0.05, 0.02, 100


def beside_cleanlab(subject: Subject, seed: int) -> Iterator[tuple[str, list[float]]]:
    """Half of the wrong labels name the most similar class, and half any other. Strangers get any label."""
    from cleanlab.outlier import OutOfDistribution
    from cleanlab.rank import get_label_quality_scores

    rng, (trained, truth, _) = np.random.default_rng(seed), subject.run.read_features()
    hidden = len(subject.known) + rng.permutation(len(subject.unfamiliar))[: round(STRANGERS * len(truth))]
    embeddings, classes = concatenate([trained, subject.embeddings[hidden]]).map(torch.from_numpy), truth.max() + 1
    x = as_one_vector(embeddings, centred=True).numpy()
    means = np.stack([x[: len(truth)][truth == label].mean(axis=0) for label in range(classes)])
    similar = (means @ means.T - 9 * np.eye(classes)).argmax(axis=1)
    other = np.where(
        rng.random(len(truth)) < 0.5, similar[truth], (truth + rng.integers(1, classes, len(truth))) % classes
    )
    wrong = rng.random(len(truth)) < WRONG_LABELS
    labels = np.concatenate([np.where(wrong, other, truth), rng.integers(0, classes, len(hidden))])
    order = rng.permutation(len(labels))
    embeddings, x, labels, stranger = embeddings[order], x[order], labels[order], order >= len(truth)
    wrong = wrong[order[~stranger]]

    def precisions(label_scores: np.ndarray, *outlier_scores: np.ndarray) -> list[float]:
        found = [average_precision_score(stranger, scores) for scores in outlier_scores]
        return [average_precision_score(wrong, label_scores[~stranger]), *found]

    rows = torch.arange(len(labels))
    ours, unlabelled = (examine(embeddings, each, rows) for each in (torch.from_numpy(labels), rows * 0 - 1))
    yield (
        "audit",
        precisions(ours.labels.scores.numpy(), ours.outlier_scores.numpy(), unlabelled.outlier_scores.numpy()),
    )
    probabilities = cross_val_predict(LogisticRegression(C=10), x, labels, method="predict_proba")
    by_neighbours = -OutOfDistribution().fit_score(features=x, verbose=False)
    by_classes = -OutOfDistribution().fit_score(pred_probs=probabilities, labels=labels, verbose=False)
    doubt = -get_label_quality_scores(labels, probabilities)
    yield "cleanlab, by neighbours", precisions(doubt, by_neighbours, by_neighbours)
    yield "cleanlab, by probabilities", precisions(doubt, by_classes, by_neighbours)
    flagged, outlier = ours.labels.flagged.numpy()[~stranger], ours.outlier_scores.numpy() >= OUTLIER_SCORE
    yield "label flags: of wrong / of right", [flagged[wrong].mean(), flagged[~wrong].mean()]
    yield "outlier flags: of strangers / of others", [outlier[stranger].mean(), outlier[~stranger].mean()]


def simulated_user(audit: Audit, hidden: set[str]) -> list[Sample]:
    """The marks of one who sees the first pictures, and marks a whole cluster if most of those shown are strangers."""
    marked, left = [], PICTURES
    for group in (group for section in sections_of(audit) for group in section.groups):
        samples = [card.picture.sample for card in group.cards]
        seen = samples[: min(left, PREVIEW) if group.title else left]
        found, left = [sample for sample in seen if sample.digest in hidden], left - len(seen)
        marked += samples if group.title and 2 * len(found) > len(seen) else found
    return marked


def hidden_strangers(name: str, task: Task, folder: Path) -> None:
    """The folder has no labels. Its strangers come from the OOD sets in turn, and are not among the images judged."""
    run = subject_of(task, folder / name)[0].run
    train, (known, *sets) = run.read_splits().train, task.images(run)
    hidden = [*filter(None, chain(*zip_longest(*sets)))][: round(STRANGERS * len(train))]
    digests, encoder = {sample.digest for sample in hidden}, SampleEncoder(load_model(run).encoder, Processes(), SILENT)
    judged = [encoder.encode([s for s in each if s.digest not in digests], "") for each in (known, *sets)]
    settings = {"test_fraction": 0, "near_copies": False}

    def auroc(run: Path) -> float:
        scorer = load_model(Run.trained(run)).scorer
        ours, *others = (scorer(each).scores for each in judged)
        return 100 * np.mean([roc_auc_score([0] * len(ours) + [1] * len(o), [*ours, *o]) for o in others])

    figures = {}
    for state, images in (("clean", train), ("dirty", [*train, *hidden])):
        table = write_table(folder / f"{name}-{state}.csv", ((sample.path, "known", "train") for sample in images))
        apexctl.train(table, run=folder / f"{name}-{state}", recipe="frozen", settings=settings)
        figures[state] = auroc(folder / f"{name}-{state}")
    marked = simulated_user(apexctl.audit(table, settings=settings), digests)
    right = sum(sample.digest in digests for sample in marked)
    print(f"{name}: marked {right} of {len(hidden)} strangers, and {len(marked) - right} known images", flush=True)
    apexctl.teach(ood=[sample.path for sample in marked], run=folder / f"{name}-dirty")
    figures["taught"] = auroc(folder / f"{name}-dirty")
    print("AUROC: " + ", ".join(f"{state} {figure:.2f}" for state, figure in figures.items()))
    print(f"Won back: {(figures['taught'] - figures['dirty']) / (figures['clean'] - figures['dirty']):.0%}")


def cost(vectors: int) -> None:
    """Made-up embeddings of DINOv2's size, in 100 classes."""
    labels = torch.randint(100, (vectors,))
    embeddings = Embeddings(**{name: torch.randn(100, 384)[labels] + torch.randn(vectors, 384) for name in WEIGHTS})
    start = time.perf_counter()
    examine(embeddings, labels, torch.arange(vectors))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{vectors:,} vectors: {time.perf_counter() - start:.1f} s, {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cleanlab", "hidden", "cost"])
    parser.add_argument("names", nargs="*", help="tasks")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--runs", type=Path, help="keep the runs here, and use them again")
    options, figures = parser.parse_args(), defaultdict(lambda: defaultdict(list))
    for vectors in (5000, 50_000) if options.what == "cost" else ():
        cost(vectors)
    with TemporaryDirectory() as scratch:
        (folder := options.runs or Path(scratch)).mkdir(exist_ok=True)
        for name in options.names or ["cifar"] if options.what == "hidden" else ():
            hidden_strangers(name, tasks(folder)[name], folder)
        for name in options.names or TASKS if options.what == "cleanlab" else ():
            subject = subject_of(tasks(folder)[name], folder / name)[0]
            for row, values in (row for seed in range(options.draws) for row in beside_cleanlab(subject, seed)):
                figures[row][name].append(values)
    if figures:
        show("Average precision: label errors / strangers / strangers without labels", figures)


if __name__ == "__main__":
    main()
