"""Finding a benchmark under the data root, in whichever form it is there."""

from pathlib import Path

from apexctl.data.benchmarks.catalogue import Benchmark
from apexctl.locations import data_root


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


def has_files(folder: Path) -> bool:
    return folder.is_dir() and any(not item.name.startswith(".") for item in folder.iterdir())
