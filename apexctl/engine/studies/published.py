"""The APEX paper's figures (arXiv 2602.05349), to show beside measured ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from apexctl.data.benchmarks.catalogue import BENCHMARKS, GROUPS
from apexctl.errors import some
from apexctl.recipe import load_recipe
from apexctl.run.record import Record

Figures = tuple[float | None, float]


def _far(*figures: Figures) -> dict[str, Figures]:
    return dict(zip([*GROUPS["cifar100"]["far"], "mean"], figures, strict=True))


# FPR95 and AUROC by data set, objective and scorer. The means are as printed, which is not always the average.
_TABLES: dict[tuple[str, str, str], dict[str, Figures]] = {
    ("cifar100", "apex", "paos"): _far(
        (3.27, 99.22), (63.97, 84.91), (9.69, 97.95), (28.24, 94.73), (33.31, 92.69), (29.32, 92.91)
    )
    | {"imagenet-fix": (64.89, 81.99), "imagenet-resize": (26.88, 93.63)},
    ("cifar100", "apex", "mahalanobis"): _far(
        (3.41, 99.18), (64.72, 84.62), (9.91, 97.83), (28.79, 94.61), (33.67, 92.44), (30.10, 92.60)
    ),
    ("cifar100", "palm", "ssd"): _far(
        (3.03, 99.23), (67.80, 82.62), (10.58, 97.70), (41.56, 91.36), (44.06, 91.43), (33.41, 92.47)
    ),
    ("cifar100", "cider", "knn"): _far(
        (22.95, 95.17), (79.81, 73.59), (16.19, 96.32), (71.96, 80.54), (43.94, 90.42), (46.97, 87.21)
    ),
    ("cifar100", "cider", "paos"): {"mean": (43.36, 88.29)},
    ("cifar100", "vos", "energy"): _far(
        (43.24, 82.80), (76.85, 78.63), (73.61, 84.69), (69.65, 86.32), (57.57, 87.31), (64.18, 83.95)
    ),
    ("cifar100", "csi", "turned-msp"): _far(
        (44.53, 92.65), (79.08, 76.27), (75.58, 83.78), (76.62, 84.98), (61.61, 86.47), (67.48, 84.83)
    ),
    ("cifar100", "npos", "knn"): _far(
        (10.62, 97.49), (67.96, 78.81), (20.61, 92.61), (35.94, 88.94), (24.92, 91.35), (32.01, 89.84)
    ),
    ("cifar100", "supcon", "knn"): {"mean": (60.22, 86.14)},
    ("cifar100", "supcon", "mahalanobis"): {"mean": (67.16, 85.91)},
    ("cifar100", "cross-entropy", "energy"): {"mean": (70.72, 82.55)},
    ("cifar100", "cross-entropy", "odin"): {"mean": (78.70, 78.91)},
    ("cifar100", "cross-entropy", "vim"): {"mean": (81.13, 74.62)},
    ("cifar100", "cross-entropy", "msp"): {"mean": (83.57, 74.62)},
    ("cifar10", "apex", "paos"): {"mean": (None, 97.67)},
    ("imagenet100", "apex", "paos"): {
        "sun": (41.89, 93.31),
        "places": (40.56, 92.06),
        "textures": (16.59, 96.23),
        "inaturalist": (31.32, 95.27),
        "mean": (32.43, 94.26),
    },
    ("imagenet100", "palm", "ssd"): {"mean": (33.89, 93.55)},
}
_NOT_A_DEPARTURE = ("objective", "seed", "subset_seed", "scorer")


@dataclass(frozen=True)
class Published:
    scorer: str
    ood: str
    fpr95: float | None
    auroc: float

    @property
    def text(self) -> str:
        return f"{'-' if self.fpr95 is None else f'{self.fpr95:.2f}'} / {self.auroc:.2f}"


def published_figures(record: Record, scorers: Sequence[str], sets: Sequence[str]) -> list[Published]:
    """What the paper printed for this benchmark and its recipe; the mean only for the paper's own sets."""
    if record.dataset != record.recipe_name or record.dataset not in GROUPS:
        return []
    shown = [*sets, *(["mean"] if set(sets) == set(GROUPS[record.dataset]["far"]) else [])]
    tables = {scorer: _TABLES.get((record.dataset, record.recipe.objective, scorer), {}) for scorer in scorers}
    return [
        Published(scorer, name, *table[name]) for scorer, table in tables.items() for name in shown if name in table
    ]


def departures(record: Record, settings: Mapping[str, object], images: Mapping[str, int]) -> list[str]:
    """How a measurement differs from the paper's. `images` counts each evaluated set, by benchmark name."""
    paper = load_recipe(record.recipe_name).essentials()
    passed_over = {*_NOT_A_DEPARTURE, *record.inherited}
    changed = [f"{key}={value}" for key, value in settings.items() if value != paper[key] and key not in passed_over]
    found = [f"the recipe was changed ({some(changed)})"] if changed else []
    if BENCHMARKS[record.dataset].training_images not in (None, record.images["train"]):
        found.append(f"it trained on {record.images['train']:,} images")
    for name, count in images.items():
        if name in BENCHMARKS:
            official = BENCHMARKS[name].sample or BENCHMARKS[name].images
            if official is None:
                found.append(f"{name} ({count:,} images) has no official count to check")
            elif count != official:
                found.append(f"{name} is a subset or stand-in of {count:,} images")
    return found
