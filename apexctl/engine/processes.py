"""The processes that run a command together. One process is simply a world of one."""

import atexit
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import torch
from accelerate import Accelerator, InitProcessGroupKwargs
from accelerate.utils import gather_object
from torch import Tensor, distributed, nn

from apexctl.errors import ApexError
from apexctl.run import writing

Result = TypeVar("Result")
# The others wait while the main process downloads, lists and chooses K, which can take hours.
_PATIENCE = timedelta(hours=12)


def accelerator(**options: Any) -> Accelerator:
    """Precision is the recipe's, not the launcher's: Accelerate could not change it within one process."""
    # Without cpu=True, Accelerate turns several CPU processes into as many separate runs.
    cpu = int(os.environ.get("WORLD_SIZE", "1")) > 1 and not torch.cuda.is_available()
    group = InitProcessGroupKwargs(backend=None, timeout=_PATIENCE)
    return Accelerator(cpu=cpu, mixed_precision="no", kwargs_handlers=[group], **options)


class World:
    def __init__(self) -> None:
        launched = accelerator()
        self.device: torch.device = launched.device
        self.rank: int = launched.process_index
        self.size: int = launched.num_processes
        # Flags and Python objects travel between hosts, so that agreeing on them never waits for a GPU.
        self._hosts: Any = distributed.new_group(backend="gloo", timeout=_PATIENCE) if self.size > 1 else None
        if self.size > 1:
            atexit.register(_leave)

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def on_main(self, work: Callable[[], Result]) -> Result:
        """Do `work` once, and give every process its result or its failure."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.is_main:
            try:
                outcome[0] = work()
            except ApexError as error:
                outcome[1] = error
        distributed.broadcast_object_list(outcome, src=0, group=self._hosts)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]

    def collect(self, item: Result) -> list[Result]:
        """Every process's `item`, by rank."""
        return gather_object([item]) if self.size > 1 else [item]

    def any(self, *flags: bool) -> list[bool]:
        """For each flag, whether some process has raised it."""
        if self.size == 1:
            return list(flags)
        counts = torch.tensor(flags, dtype=torch.int32)
        distributed.all_reduce(counts, group=self._hosts)
        return (counts > 0).tolist()

    def share(self, total: int) -> slice:
        """This process's rows of a global batch. Shares differ by at most one row."""
        return slice(total * self.rank // self.size, total * (self.rank + 1) // self.size)

    def gather(self, rows: Tensor, total: int) -> Tensor:
        """The global batch from each process's share, with the gradient that one process would get."""
        if self.size == 1:
            return rows
        mine, everyone = self.share(total), rows.new_zeros(total, *rows.shape[1:])
        everyone[mine] = rows.detach()
        distributed.all_reduce(everyone)
        # Each process differentiates the same loss through its own rows, and DDP then takes the mean of
        # gradients that should be summed.
        rows.register_hook(lambda gradient: gradient * self.size)
        return torch.cat([everyone[: mine.start], rows, everyone[mine.stop :]])

    def replicate(self, model: nn.Module) -> nn.Module:
        """Put a model on the device, with gradients and, on GPUs, batch statistics shared by all processes."""
        if self.size > 1 and self.device.type == "cuda":
            model = _with_shared_statistics(model)
        return accelerator().prepare_model(model)

    def adopt_buffers(self, model: nn.Module) -> None:
        """Take the main process's batch-norm statistics; on CPUs each process has kept its own."""
        for buffer in model.buffers() if self.size > 1 else ():
            distributed.broadcast(buffer, src=0)

    @contextmanager
    def writing(self, folder: Path) -> Iterator[None]:
        """The main process holds the run's lock; if it cannot, all are refused."""
        with ExitStack() as held:
            self.on_main(lambda: held.enter_context(writing(folder)))
            yield


@functools.cache
def current_world() -> World:
    return World()


def _with_shared_statistics(model: nn.Module) -> nn.Module:
    if any(type(module).__module__.startswith("timm.") for module in model.modules()):
        # timm's batch norms hold their activation, which torch's conversion would drop.
        return import_module("timm.layers").convert_sync_batchnorm(model)
    return nn.SyncBatchNorm.convert_sync_batchnorm(model)


def _leave() -> None:
    if distributed.is_initialized():
        distributed.destroy_process_group()
