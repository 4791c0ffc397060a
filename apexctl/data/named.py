"""Finding a named benchmark under the data root, in whichever form it is there."""

import hashlib
from functools import partial
from pathlib import Path

from PIL import Image

from apexctl.data.archives import extract
from apexctl.data.catalogue import Benchmark
from apexctl.data.containers import read_path
from apexctl.data.downloads import download, has_files
from apexctl.data.listing import Listing
from apexctl.data.unpacking import unpacked
from apexctl.errors import InputError
from apexctl.locations import data_root
from apexctl.progress import Reporter


def local_copy(benchmark: Benchmark) -> Path | None:
    """The official images or archive, or else whatever the user keeps under the benchmark's name."""
    own = data_root() / benchmark.name
    official = [part for part in (benchmark.inside, benchmark.archive) if part]
    for candidate in (own / part for part in official):
        if candidate.exists():
            return candidate
    if has_files(own):
        return own
    # torchvision and pytorch-ood put everything straight into the root.
    return next((data_root() / part for part in official if (data_root() / part).exists()), None)


def read_benchmark(benchmark: Benchmark, reporter: Reporter) -> Listing:
    """List a benchmark's images, downloading it first if it is not there."""
    own = data_root() / benchmark.name
    if local_copy(benchmark) is None and benchmark.url:
        download(benchmark, own, reporter)
    path = local_copy(benchmark)
    if path is None:
        raise InputError(
            f"{benchmark.name} has no automatic download. Get it from {benchmark.by_hand} and put it in {own}"
        )

    if path.name == benchmark.archive != benchmark.inside:
        path = unpacked(path, partial(_extract_official, benchmark, path, reporter))
        path = path / benchmark.inside if (path / benchmark.inside).exists() else path
    if benchmark.loader and path.name == benchmark.inside:
        path = unpacked(path, partial(_write_as_images, benchmark, path, reporter))
    listing = read_path(path, benchmark.name, reporter)

    wanted = benchmark.classes() or set()
    kept = [entry for entry in listing.entries if entry.label in wanted]
    return Listing(kept, listing.skipped) if kept else listing


def _extract_official(benchmark: Benchmark, archive: Path, reporter: Reporter, folder: Path) -> None:
    with archive.open("rb") as file:
        found = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    extract(archive, folder, reporter)
    if found != benchmark.md5:
        reporter.warn(f"{archive} is not the official archive: its md5 is {found}, not {benchmark.md5}.")


def _write_as_images(benchmark: Benchmark, path: Path, reporter: Reporter, folder: Path) -> None:
    """Turn arrays into class folders of PNG files. torchvision verifies each file before it unpickles it."""
    from torchvision import datasets

    loader = getattr(datasets, str(benchmark.loader))
    try:
        if benchmark.loader == "SVHN":
            splits = {"test": loader(path.parent, split="test")}
        else:
            splits = {"train": loader(path.parent, train=True), "test": loader(path.parent, train=False)}
    except RuntimeError as error:
        raise InputError(f"{path} is incomplete or damaged. Delete it, and it will be downloaded again.") from error

    with reporter.task(f"Unpacking {benchmark.name}", sum(map(len, splits.values()))) as advance:
        for split, images in splits.items():
            for index in range(len(images)):
                image: Image.Image
                image, label = images[index]
                place = folder / split / (images.classes[label] if hasattr(images, "classes") else str(label))
                place.mkdir(parents=True, exist_ok=True)
                image.save(place / f"{index:05}.png")
                advance()
