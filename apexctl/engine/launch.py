"""The processes that run a command together, for the stages that need no torch when there is only one."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from apexctl.run.writing import writing

Result = TypeVar("Result")


class Processes:
    """One process by itself. `World` is this for several."""

    rank, size = 0, 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def on_main(self, work: Callable[[], Result]) -> Result:
        """Do `work` once, and give every process its result or its failure."""
        return work()

    def collect(self, item: Result) -> list[Result]:
        """Every process's `item`, by rank."""
        return [item]

    @contextmanager
    def writing(self, folder: Path) -> Iterator[None]:
        """The main process holds the run's lock; if it cannot, all are refused."""
        with ExitStack() as held:
            self.on_main(lambda: held.enter_context(writing(folder)))
            yield


def is_launched() -> bool:
    """Whether a launcher started this process as one of several."""
    return int(os.environ.get("WORLD_SIZE", "1")) > 1
