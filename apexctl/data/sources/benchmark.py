"""Reading a named benchmark: as images, its official archive, or torchvision's arrays."""

import hashlib
from functools import partial
from pathlib import Path

from PIL import Image

from apexctl.data.benchmarks.catalogue import Benchmark
from apexctl.data.benchmarks.on_disk import local_copy
from apexctl.data.sources.archive import extract
from apexctl.data.sources.listing import Listing, Reading, ReadOptions
from apexctl.data.sources.readers import read_path
from apexctl.data.unpack_cache import unpacked
from apexctl.errors import InputError
from apexctl.locations import data_root
from apexctl.progress import Reporter


def read_benchmark(benchmark: Benchmark, options: ReadOptions, reporter: Reporter) -> Listing:
    """List a benchmark's images, downloading it first if it is not there."""
    own = data_root() / benchmark.name
    if local_copy(benchmark) is None and benchmark.url:
        from apexctl.data.benchmarks.downloads import download  # its libraries are slow to load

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
    listing = read_path(path, benchmark.name, Reading(options, reporter, "benchmark"))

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
