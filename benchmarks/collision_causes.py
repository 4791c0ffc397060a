"""What makes prototypes collide: PALM and APEX in short runs on frozen features, with one thing changed at a time.

Twenty CIFAR-100 classes, those that the paper names among them, in batches that hold as many images of a class as the
paper's. Every other constant is the paper's. Name conditions as arguments to run only those.
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.embeddings import Embeddings
from apexctl.engine.cached_encode import SampleEncoder
from apexctl.engine.learners.head import HeadLearner
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.processes import current_world
from apexctl.engine.studies.modes import CIFAR100_GROUPS
from apexctl.engine.training.checkpoints import read_log
from apexctl.method.ratings import COLLISION_THRESHOLD, closest_classes
from apexctl.method.statistics.metrics import detection_metrics
from apexctl.progress import SILENT
from apexctl.recipe import Settings, load_recipe

KNOWN = [
    name for group in ("large_carnivores", "flowers", "vehicles_1", "people") for name in CIFAR100_GROUPS[group].split()
]
UNSEEN = ["camel", "clock", "fox", "kangaroo", "mushroom", "oak_tree", "raccoon", "sweet_pepper", "tank", "tractor"]
RECIPE = load_recipe("frozen-long", {"per_class": 100, "batch_size": 100, "min_steps": 4000, "near_copies": False})
RECIPE = RECIPE.with_settings({"score_on": "z", "scorer": "paos", "checkpoint_epochs": 10**6})
APEX_K = 2


@dataclass(frozen=True)
class Condition:
    """`features` keeps only so many of the backbone's. `twin` gives every second tiger a label of its own."""

    settings: Settings = field(default_factory=dict)
    features: int | None = None
    twin: bool = False


CONDITIONS = {
    "plain": Condition(),
    "no-noise": Condition({"feature_dropout": 0}),
    "noisy-views": Condition({"feature_dropout": 0.9}),
    "weak-backbone": Condition(features=16),
    "start-on-data": Condition({"prototype_start": "data"}),
    "no-pruning": Condition({"palm.top": 6}),
    "twin-labels": Condition(twin=True),
}


def encoded() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The training images' features and labels, and the features of the known and the unseen test images."""
    known, unseen = (
        make_splits(find_source("cifar100"), RECIPE.with_settings({"classes": c}), SILENT) for c in (KNOWN, UNSEEN)
    )
    encoder = SampleEncoder(HeadLearner(RECIPE, SILENT).encoder(known), current_world(), SILENT)
    train, test, strange = (
        torch.from_numpy(encoder.encode(each, "").h) for each in (known.train, known.test, unseen.test)
    )
    return train, torch.from_numpy(known.labels(known.train)), test, strange


def measure(objective: str, condition: Condition, data: tuple[Tensor, Tensor, Tensor, Tensor]) -> str:
    h, test, strange = (each[:, : condition.features] for each in (data[0], *data[2:]))
    labels, classes = data[1].clone(), sorted(KNOWN)
    if condition.twin:
        labels[torch.where(labels == classes.index("tiger"))[0][::2]] = len(classes)
        classes.append("tiger 2")
    recipe = RECIPE.with_settings(condition.settings | {"objective": objective})
    with TemporaryDirectory() as folder:
        images = ImageTable(Embeddings(h), labels, torch.arange(len(h)))
        learnt = HeadLearner(recipe, SILENT).fit(images, [APEX_K] * len(classes), Path(folder))
        log = read_log(Path(folder))
    assert learnt.prototypes is not None
    rated, scorer = learnt.prototypes, learnt.scorer(recipe, {})
    ((first, second, gap),) = closest_classes(np.asarray(rated.vectors), np.asarray(rated.classes), 1)
    auroc = detection_metrics(scorer(Embeddings(test)).scores, scorer(Embeddings(strange)).scores, resamples=1).auroc
    return (
        f"{int((rated.separation < COLLISION_THRESHOLD).sum())} | {gap:.3f} | "
        f"{min(row['min_separation'] for row in log):.3f} | {int((rated.samples == 0).sum())} | "
        f"{classes[first]}, {classes[second]} | {auroc:.1f}"
    )


if __name__ == "__main__":
    features = encoded()
    print("| Condition | Objective | Collisions | Lowest separation | Lowest in training | Unused | Closest | AUROC |")
    for name in sys.argv[1:] or CONDITIONS:
        for each in ("palm", "apex"):
            print(f"| {name} | {each.upper()} | {measure(each, CONDITIONS[name], features)} |", flush=True)
