"""Whole commands from a cold process and an empty cache, in turns with another checkout, such as an earlier release.

git worktree add ../release 2168df2
python -m benchmarks.against_release ../release
"""

import argparse
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from apexctl.locations import data_root
from benchmarks.timing import median_seconds


def run(checkout: Path, scratch: Path, side: str, *arguments: object) -> None:
    """`train` starts afresh; the other commands use what it left."""
    if arguments[0] == "train":
        shutil.rmtree(scratch / side, ignore_errors=True)
    with TemporaryDirectory() as cache:
        subprocess.run(
            [sys.executable, "-m", "apexctl", *map(str, arguments), "--run", side],
            env=os.environ | {"PYTHONPATH": str(checkout), "APEXCTL_CACHE": cache},
            cwd=scratch,
            capture_output=True,
            check=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--per-class", type=int, default=100, help="of cifar100's training images")
    parser.add_argument("--short", action="store_true", help="leave out cifar100")
    options, photos = parser.parse_args(), data_root() / "nette/test"
    checkouts = {"other": options.checkout.resolve(), "ours": Path(__file__).resolve().parents[1]}
    cifar = ["--dataset", "cifar100", "--recipe", "frozen", "--per-class", options.per_class]
    commands = {
        "train on 60 photos": (3, ["train", "--dataset", "nette", "--per-class", 12]),
        "predict on one photo": (3, ["predict", next(photos.glob("*/*"))]),
        "quality": (3, ["quality"]),
        "collisions": (3, ["collisions"]),
        "predict on 300 photos": (1, ["predict", photos]),
        f"train on cifar100, {options.per_class} a class": (1, ["train", *cifar]),
    }
    print("| Command | The other, s | Ours, s | Ratio |")
    with TemporaryDirectory() as scratch:
        for name, (rounds, command) in list(commands.items())[: -1 if options.short else None]:
            rivals = {side: partial(run, path, Path(scratch), side, *command) for side, path in checkouts.items()}
            other, ours = median_seconds(rivals, rounds, warm_up=0).values()
            print(f"| {name} | {other:.2f} | {ours:.2f} | {other / ours:.2f} |", flush=True)
