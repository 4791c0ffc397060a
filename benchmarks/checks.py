"""What the checks of `train` make of real folders: clean ones, ones with a few bad images, and one with groups."""

import argparse
import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image, ImageEnhance

import apexctl
from apexctl.engine.stages.train import Training
from apexctl.locations import data_root
from apexctl.progress import Reporter
from benchmarks.defects import PARTS

GOOD, FAULTY, JUDGED = 30, 2, 40


@dataclass(frozen=True)
class Clean:
    """A folder of so many classes of a source, with so many images of each. Unless `labelled`, it is flat."""

    source: str
    classes: int
    images: int
    labelled: bool = False
    recipe: str = "frozen"


CLEAN = [
    *(Clean("nette/train", 1, images) for images in (24, 40, 60, 150)),
    *(Clean("nette/train", classes, images) for classes, images in ((3, 12), (5, 20), (5, 100))),
    *(Clean("nette/train", classes, images, True) for classes, images in ((2, 20), (3, 40), (5, 100))),
    *(Clean("aerial/train", classes, images) for classes, images in ((1, 30), (1, 80), (4, 12), (4, 80))),
    *(Clean("aerial/train", classes, images, True) for classes, images in ((2, 25), (4, 60))),
    *(Clean("textures/train", classes, images) for classes, images in ((1, 40), (6, 15))),
    *(Clean("textures/train", classes, images, True) for classes, images in ((3, 30), (8, 15))),
    *(Clean("cifar100/train", classes, images) for classes, images in ((1, 30), (1, 100), (10, 10))),
    *(Clean("cifar100/train", classes, images, True) for classes, images in ((2, 40), (6, 20))),
    *(Clean("signs/train", 1, 57), Clean("signs/train", 3, 57, True)),
    *(Clean(f"parts/{part}/train", 1, 40) for part in ("bottle", "screw", "transistor")),
    *(Clean(f"parts/{part}/train", 1, images, recipe="defects") for part in PARTS for images in (28, 40)),
]


def drawn(files: Iterable[Path], count: int, rng: np.random.Generator) -> list[Path]:
    listed = sorted(files)
    return [listed[index] for index in rng.permutation(len(listed))[:count]]


def copy_into(folder: Path, files: Iterable[Path], prefix: str = "") -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copy(file, folder / f"{prefix}{file.name}")


def objections(result: Training) -> str:
    """The failed checks and the images that were set aside."""
    failed = [f"{check.name}: {check.finding}" for check in result.checks if check.status == "failed"]
    return " ".join([*failed, *(Path(name).name for name in result.foreign)])


def flagged(run: Path, files: Sequence[Path]) -> int:
    return sum(verdict.verdict == "ood" for verdict in apexctl.Detector.load(run)(files))


def clean_folders(scratch: Path, seed: int) -> None:
    objected, statuses = 0, Counter[tuple[str, str]]()
    for number, clean in enumerate(CLEAN):
        rng, folder = np.random.default_rng([seed, number]), scratch / f"clean-{number}"
        for kind in drawn((data_root() / clean.source).iterdir(), clean.classes, rng):
            place = folder / "set" / (kind.name if clean.labelled else "")
            copy_into(place, drawn(kind.iterdir(), clean.images, rng), "" if clean.labelled else f"{kind.name}-")
        result = apexctl.train(folder / "set", run=folder / "run", recipe=clean.recipe)
        objected += bool(objections(result))
        statuses.update((check.name, check.status) for check in result.checks)
        figures = {check.name: round(check.figure, 2) for check in result.checks if check.figure is not None}
        print(f"{clean} {figures} {objections(result)}", flush=True)
        shutil.rmtree(folder)
    print(f"{objected} of {len(CLEAN)} clean folders got a failed check or a named image. {dict(statuses)}")


def write_empty_frames(folder: Path, like: Path, rng: np.random.Generator) -> None:
    """Two from a covered lens, and one overexposed."""
    image = Image.open(like).convert("RGB")
    for number in range(2):
        dark = rng.normal(4, 2, (image.height, image.width, 3)).clip(0, 255).astype(np.uint8)
        Image.fromarray(dark).save(folder / f"bad-dark-{number}.jpg")
    ImageEnhance.Brightness(image).enhance(8).save(folder / "bad-overexposed.jpg")


def bad_images(scratch: Path, seed: int, parts: Sequence[str]) -> None:
    print("| Part | Caught when clean | Caught with bad images | Bad images named | Good ones named | Failed |")
    for part in parts:
        rng, root, folder = np.random.default_rng(seed), data_root() / "parts" / part, scratch / part
        spare, *good = drawn((root / "train/good").iterdir(), 1 + GOOD, rng)
        faulty = drawn((file for file in root.glob("test/*/*") if file.parent.name != "good"), FAULTY + JUDGED, rng)
        copy_into(folder / "set", good)
        apexctl.train(folder / "set", run=folder / "clean", recipe="defects")
        for number, file in enumerate(faulty[:FAULTY]):
            copy_into(folder / "set", [file], f"bad-faulty-{number}-")
        write_empty_frames(folder / "set", spare, rng)
        result = apexctl.train(folder / "set", run=folder / "dirty", recipe="defects")
        failed = [check for check in result.checks if check.status == "failed"]
        names = {Path(name).name for name in [*result.foreign, *(name for check in failed for name in check.images)]}
        bad, judged = sum(name.startswith("bad-") for name in names), faulty[FAULTY:]
        caught = " | ".join(f"{flagged(folder / run, judged)} of {len(judged)}" for run in ("clean", "dirty"))
        print(f"| {part} | {caught} | {bad} | {len(names) - bad} | {[check.name for check in failed]} |", flush=True)


def groups(scratch: Path, seed: int) -> None:
    signs = data_root() / "signs"
    test = sorted(signs.glob("test/*/*"))
    for rule in ("auto", r"^(\d+)_", "none"):
        result = apexctl.train(signs, run=scratch / "run", settings={"group_by": rule, "seed": seed}, force=True)
        print(f"{rule}: {flagged(scratch / 'run', test) / len(test):.1%} flagged. {objections(result)}", flush=True)


class _Clock(Reporter):
    seconds = 0.0

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator:
        start = time.perf_counter()
        yield lambda amount=1, detail="": None
        self.seconds += (time.perf_counter() - start) * (title == "Checking the detector")


def cost(source: str, recipe: str, scratch: Path) -> None:
    """Point $APEXCTL_CACHE at an empty folder first."""
    clock, start = _Clock(), time.perf_counter()
    apexctl.train(data_root() / source, run=scratch / "run", recipe=recipe, reporter=clock)
    rest = time.perf_counter() - start - clock.seconds
    print(f"{source}: the checks add {clock.seconds:.1f} s to {rest:.1f} s, or {clock.seconds / rest:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["clean", "bad", "groups", "cost"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--source", default="signs", help="for cost")
    parser.add_argument("--recipe", default="frozen", help="for cost")
    parser.add_argument("--parts", nargs="+", default=PARTS, help="for bad")
    options = parser.parse_args()
    with TemporaryDirectory() as name:
        if options.table == "cost":
            cost(options.source, options.recipe, Path(name))
        elif options.table == "bad":
            bad_images(Path(name), options.seed, options.parts)
        else:
            {"clean": clean_folders, "groups": groups}[options.table](Path(name), options.seed)
