"""Whether the paper's own constants learn: the `cifar100` recipe, changed only in size, beside its untrained network.

It exits with status 1 if training does not raise the AUROC, so run it before a change meets a GPU.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import apexctl
from apexctl.locations import data_root
from apexctl.recipe import Settings

CLASSES = ["apple", "bowl", "chair", "dolphin", "lamp", "mouse", "plain", "rose", "squirrel", "train"]
SIZE: Settings = {"classes": CLASSES, "per_class": 250, "backbone": "resnet10", "width": 16, "encoder_size": 112}
RUNS: dict[str, Settings] = {
    "untrained": {"batch_size": 128, "epochs": 1, "learning_rate": 1e-12},  # only the batch norms' statistics move
    "trained": {"batch_size": 128, "epochs": 20},
}
LEAST_GAIN = 5


def auroc(name: str, run: Path) -> float:
    apexctl.train("cifar100", run=run, recipe="cifar100", settings=SIZE | RUNS[name])
    ood: list[str | Path] = ["svhn", data_root() / "textures/test", "miniplaces", "cifar10"]
    measured = apexctl.score(ood, run=run, scorers=["paos"], limit=1000)
    print(f"| {name} | {measured.mean['paos'].auroc:.1f} | {measured.accuracy:.1f} |", flush=True)
    return measured.mean["paos"].auroc


if __name__ == "__main__":
    print("| Network | AUROC | Accuracy |")
    with TemporaryDirectory() as scratch:
        untrained, trained = (auroc(name, Path(scratch, name)) for name in RUNS)
    if trained < untrained + LEAST_GAIN:
        sys.exit(f"Training gained under {LEAST_GAIN} AUROC points: the paper's recipe no longer learns.")
