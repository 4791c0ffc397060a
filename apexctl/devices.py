"""Which device computes, and how exactly."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from apexctl.errors import InputError
from apexctl.hardware import DeviceChoice, device_name

_VECTOR_WIDTH = 16  # floats in an AVX-512 register


def choose_device(asked: DeviceChoice = None) -> torch.device:
    """The device that `device_name` names; for "auto", a GPU if there is one."""
    name = device_name(asked)
    if name == "cpu":
        return torch.device(name)
    present = [*_gpus(), "cpu"]
    if name not in ("auto", *present, "cpu:0"):
        raise InputError(f'There is no device "{name}" here. Choose from: auto, {", ".join(present)}.')
    return torch.device(present[0] if name == "auto" else name)


def _gpus() -> list[str]:
    gpu = torch.accelerator.current_accelerator(check_available=True)
    return [gpu.type, *(f"{gpu.type}:{index}" for index in range(torch.accelerator.device_count()))] if gpu else []


def is_narrow(model: nn.Module) -> bool:
    """Whether a strided 1×1 convolution has fewer input channels than a CPU's vector holds."""
    convolutions = (module for module in model.modules() if isinstance(module, nn.Conv2d))
    return any(c.kernel_size == (1, 1) and c.stride != (1, 1) and c.in_channels < _VECTOR_WIDTH for c in convolutions)


def memory_layout(device: torch.device, narrow: bool) -> torch.memory_format:
    """Channels-last is the faster layout, but two backends train wrongly in it.

    MPS gives batch norm wrong gradients (pytorch#175189), and oneDNN overruns a buffer for a narrow model's weight
    gradient (oneDNN#6035).
    """
    return torch.contiguous_format if narrow or device.type == "mps" else torch.channels_last


class _TrueFloat32:
    """torch's switches belong to the whole process, so the first caller in sets them and the last one out restores."""

    def __init__(self) -> None:
        backends: Any = torch.backends
        self._switches = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv)
        self._lock, self._callers, self._before = threading.Lock(), 0, list[str]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._before = [switch.fp32_precision for switch in self._switches]
                for switch in self._switches:
                    switch.fp32_precision = "ieee"
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                for switch, value in zip(self._switches, self._before, strict=True):
                    switch.fp32_precision = value


_TRUE_FLOAT32 = _TrueFloat32()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in true float32, whatever the caller has set, so that neither batching nor the caller moves a score."""
    with _TRUE_FLOAT32, torch.autocast(device.type, enabled=False):
        yield
