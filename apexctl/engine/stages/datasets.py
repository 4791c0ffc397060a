"""What the data root holds."""

from dataclasses import dataclass

from apexctl.data.benchmarks.catalogue import BENCHMARKS
from apexctl.data.benchmarks.on_disk import local_copy
from apexctl.data.sources.lookup import find_source
from apexctl.locations import data_root
from apexctl.progress import Reporter
from apexctl.storage import size_on_disk


@dataclass(frozen=True)
class Dataset:
    """`images` is the official count, where it is known; `bytes` is measured."""

    name: str
    download: str
    images: int | None
    present: bool
    bytes: int


def inventory(reporter: Reporter) -> list[Dataset]:
    """The benchmarks, then whatever else the user keeps under the data root."""
    found = []
    with reporter.task("Measuring the data root"):
        for name, benchmark in BENCHMARKS.items():
            path, images = local_copy(benchmark), (benchmark.images or 0) + (benchmark.training_images or 0)
            download = "automatic" if benchmark.url else "by hand"
            found.append(Dataset(name, download, images or None, path is not None, size_on_disk(path) if path else 0))
        own = [path for path in sorted(data_root().glob("[!.]*")) if path.name not in BENCHMARKS]
        return found + [Dataset(path.name, "your own", None, True, size_on_disk(path)) for path in own]


def fetch(name: str, reporter: Reporter) -> int:
    """Make a source ready to use, and count its images."""
    return len(find_source(name).read(reporter))
