"""Which device computes, and how exactly."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from apexctl.errors import InputError

DeviceChoice = str | torch.device | None

_YES = ("1", "y", "yes", "t", "true", "on")
_VECTOR_WIDTH = 16  # floats in an AVX-512 register


def choose_device(asked: DeviceChoice = None) -> torch.device:
    """What was asked for, else $APEXCTL_DEVICE, else the CPU if Accelerate's switch says so, else a GPU if any."""
    name = str(asked or os.environ.get("APEXCTL_DEVICE") or "auto").lower()
    if name == "auto" and os.environ.get("ACCELERATE_USE_CPU", "").lower() in _YES:
        name = "cpu"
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


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in true float32, whatever the caller has set, so that neither batching nor the caller moves a score."""
    backends = torch.backends
    switches = (backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv)  # type: ignore[attr-defined]
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = value
