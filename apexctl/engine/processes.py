"""The processes that run a command together. One process is simply a world of one."""

import atexit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from typing import Any, TypeVar

import torch
from accelerate import Accelerator, InitProcessGroupKwargs
from torch import Tensor, distributed, nn

from apexctl.devices import choose_device
from apexctl.engine.launch import Processes, is_launched
from apexctl.errors import ApexError, InputError
from apexctl.hardware import DeviceChoice, usable_cpus
from apexctl.progress import SILENT, Reporter

Result = TypeVar("Result")
# The others wait while the main process downloads, lists and chooses K, which can take hours. Only the hosts' group
# is that patient: a GPU that waits so long for another has lost it.
_PATIENCE, _GPU_PATIENCE = timedelta(hours=12), timedelta(minutes=30)


class World(Processes):
    def __init__(self, device: torch.device) -> None:
        # Without cpu=True, Accelerate turns several CPU processes into as many separate runs.
        self._cpu = is_launched() and device.type in ("cpu", "mps")
        with _connecting():
            launched = self.accelerator()
            self.rank = launched.process_index
            self.size = launched.num_processes
            # Flags and Python objects travel between hosts, so that agreeing on them never waits for a GPU.
            self._hosts: Any = distributed.new_group(backend="gloo", timeout=_PATIENCE) if self.size > 1 else None
        self.device: torch.device = launched.device if self.size > 1 else device
        if self._cpu:
            atexit.register(leave)

    def accelerator(self, **options: Any) -> Accelerator:
        """Precision is the recipe's, not the launcher's: Accelerate could not change it within one process."""
        group = InitProcessGroupKwargs(backend=None, timeout=_GPU_PATIENCE)
        return Accelerator(cpu=self._cpu, mixed_precision="no", kwargs_handlers=[group], **options)

    def move_to(self, device: torch.device) -> None:
        """One process goes where it is asked to. Several keep the devices that the launcher gave them."""
        if self.size == 1:
            self.device = device
            if device.type == "cuda" and device.index is not None:
                torch.cuda.set_device(device)  # or questions about "the" GPU go to the first
        elif device.index is not None or device.type not in (self.device.type, "mps"):
            raise InputError(
                f"These {self.size} processes each have their own {self.device.type} device, so they cannot use "
                f"{device}. Choose GPUs with CUDA_VISIBLE_DEVICES, and give --device only cpu or cuda."
            )

    def on_main(self, work: Callable[[], Result]) -> Result:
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
        items = [item] * self.size
        if self.size > 1:
            distributed.all_gather_object(items, item, group=self._hosts)
        return items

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
        if rows.requires_grad:
            rows.register_hook(lambda gradient: gradient * self.size)
        return torch.cat([everyone[: mine.start], rows, everyone[mine.stop :]])

    def average_gradients(self, module: nn.Module) -> None:
        """For a module that every process applies to the global batch, so that rounding cannot part their weights."""
        for parameter in module.parameters() if self.size > 1 else ():
            if parameter.grad is not None:
                distributed.all_reduce(parameter.grad.div_(self.size))

    def replicate(self, model: nn.Module) -> nn.Module:
        """A model on the device, with gradients and, on GPUs, batch statistics shared by all processes."""
        if self.size == 1:
            return model
        distributed.barrier(group=self._hosts)  # some may still be decoding, for longer than a GPU would wait
        return self.accelerator().prepare_model(_with_shared_statistics(model) if self.device.type == "cuda" else model)

    def adopt_buffers(self, model: nn.Module) -> None:
        """Take the main process's batch-norm statistics; on CPUs each process has kept its own."""
        for buffer in model.buffers() if self.size > 1 else ():
            distributed.broadcast(buffer, src=0)


_world: World | None = None


def start_world(device: DeviceChoice, reporter: Reporter) -> World:
    """Every stage that computes begins here: it joins the other processes, and settles its device."""
    global _world
    chosen = choose_device(device)
    if torch.get_num_threads() > usable_cpus():  # torch counts the host's cores, not a container's
        torch.set_num_threads(usable_cpus())
    _world = _world or World(chosen)
    _world.move_to(chosen)
    reporter.note(f"Device: {_world.device}" + (f", one of {_world.size} processes" if _world.size > 1 else ""))
    return _world


def current_world() -> World:
    return _world or start_world(None, SILENT)


@contextmanager
def _connecting() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not is_launched():
            raise
        raise ApexError(
            f"The processes could not connect: {str(error).splitlines()[0]}. On several machines, set "
            "GLOO_SOCKET_IFNAME on each to the network interface that reaches the others, such as eth0."
        ) from error


def _with_shared_statistics(model: nn.Module) -> nn.Module:
    if any(type(module).__module__.startswith("timm.") for module in model.modules()):
        # timm's batch norms hold their activation, which torch's conversion would drop.
        return import_module("timm.layers").convert_sync_batchnorm(model)
    return nn.SyncBatchNorm.convert_sync_batchnorm(model)


def leave() -> None:
    """On GPUs, call this only after success: it blocks while another process waits in a collective."""
    if distributed.is_initialized():
        distributed.destroy_process_group()
