"""The detection tasks. Their folders are looked up under the data root; docs/benchmarks.md says what they hold."""

import csv
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from PIL import Image
from sklearn.datasets import load_digits

from apexctl.data.samples import Sample, by_class, identify, subset
from apexctl.data.sources.lookup import find_source
from apexctl.engine.ood_sets import choose_images
from apexctl.engine.studies.modes import CIFAR100_GROUPS
from apexctl.locations import data_root
from apexctl.progress import SILENT
from apexctl.recipe import Settings
from apexctl.run.record import Run

# The broad labels of CIFAR-100's twenty official groups. The groups that are not named here are animals.
PLANTS = ("flowers", "fruit_and_vegetables", "trees")
THINGS = ("food_containers", "household_", "large_man", "large_natural", "vehicles_")


@dataclass(frozen=True)
class Task:
    """`ood` gives each set's limit."""

    dataset: str
    ood: dict[str, int | None]
    settings: Settings = field(default_factory=dict)
    id_limit: int | None = None

    @property
    def sampling(self) -> Settings:
        """A task that takes only some of a set's images takes the same ones for every seed."""
        return {"subset_seed": 0} if any(self.ood.values()) else {}

    def images(self, run: Run) -> list[list[Sample]]:
        """The known test images, and then each OOD set."""
        sets = [choose_images(run, [name], None, n, self.id_limit or 10**9, SILENT) for name, n in self.ood.items()]
        return [sets[0].known, *(images for each in sets for images in each.ood.values())]


def write_table(path: Path, rows: Iterable[tuple[Path, str, str]]) -> str:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("path", "label", "split"), *rows])
    return str(path)


def _broad(folder: Path) -> Task:
    """Three classes of each group are known, under its broad label. The other two are the strangers."""
    train, test = (
        by_class(filter(None, identify(find_source(data_root() / part).read(SILENT), SILENT, decode=False)))
        for part in ("cifar100/train", "cifar100/test")
    )
    known, unseen = [], []
    for group, kinds in CIFAR100_GROUPS.items():
        label = "plants" if group in PLANTS else "things" if group.startswith(THINGS) else "animals"
        names = kinds.split()
        known += [(s.path, label, "train") for name in names[:3] for s in subset(train[name], 20, 0)]
        known += [(s.path, label, "test") for name in names[:3] for s in subset(test[name], 6, 0)]
        unseen += [(s.path, name, "test") for name in names[3:] for s in subset(test[name], 9, 0)]
    return Task(write_table(folder / "broad.csv", known), {write_table(folder / "broad-unseen.csv", unseen): None})


def _digits(folder: Path) -> Task:
    """The even digits are known. The images come writer by writer, so the test images are by other hands."""
    digits, known, unseen = load_digits(), [], []
    for index, (pixels, digit) in enumerate(zip(digits.images[:1200], digits.target, strict=False)):
        Image.fromarray((255 / 16 * pixels).astype("uint8")).save(path := folder / f"digit-{index:04}.png")
        if digit % 2 == 0 or index >= 700:
            (unseen if digit % 2 else known).append((path, str(digit), "train" if index < 700 else "test"))
    return Task(write_table(folder / "digits.csv", known), {write_table(folder / "digits-unseen.csv", unseen): None})


def _tiles(folder: Path) -> Task:
    """Sound tiles and two kinds of fault are the known classes. Three other kinds are the strangers."""

    def rows(part: str, label: str, split: str, which: slice = slice(None)) -> list[tuple[Path, str, str]]:
        return [(path, label, split) for path in sorted((data_root() / "parts/tile" / part).iterdir())[which]]

    known = rows("train/good", "a", "train", slice(0, None, 3)) + rows("test/good", "a", "test", slice(0, None, 2))
    for kind, label in (("blowhole", "b"), ("uneven", "c")):
        known += rows(f"test/{kind}", label, "train", slice(14)) + rows(f"test/{kind}", label, "test", slice(14, None))
    unseen = [row for kind in ("break", "crack", "fray") for row in rows(f"test/{kind}", "d", "test")]
    return Task(write_table(folder / "tiles.csv", known), {write_table(folder / "tiles-unseen.csv", unseen): None})


def tasks(folder: Path) -> dict[str, Task]:
    """`folder` takes the tables that a task needs."""
    textures, classes = str(data_root() / "textures/test"), sorted((data_root() / "textures/train").iterdir())
    even = [each.name for each in classes if int(each.name) % 2 == 0]
    cifar_ood = dict.fromkeys(("svhn", textures, "miniplaces", "cifar10"), 1000)
    return {
        "cifar": Task("cifar100", cifar_ood, {"per_class": 100}, id_limit=2000),
        "nette": Task("nette", {"nette-unseen": None, textures: 300}),
        "textures": Task("textures", {"left-out": None}, {"leave_out": even}),
        "aerial": Task("aerial", {"aerial-unseen": None}),
        "broad": _broad(folder),
        "signs": Task("signs", {"signs-unseen": None}),
        "digits": _digits(folder),
        "tiles": _tiles(folder),
    }
