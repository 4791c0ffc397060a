"""What this machine has to compute with, as far as that can be told without torch."""

import math
import os
import shutil
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import torch

DeviceChoice: TypeAlias = "str | torch.device | None"

_YES = ("1", "y", "yes", "t", "true", "on")
_CGROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))  # in versions 2 and 1


def device_name(asked: DeviceChoice) -> str:
    """What was asked for, else $APEXCTL_DEVICE, else "cpu" if Accelerate's switch says so, else "auto"."""
    name = str(asked or os.environ.get("APEXCTL_DEVICE") or "auto").lower()
    return "cpu" if name == "auto" and os.environ.get("ACCELERATE_USE_CPU", "").lower() in _YES else name


def may_have_gpu() -> bool:
    """Whether it is worth asking torch for one: torch is loaded already, or lies beside a GPU's driver."""
    return "torch" in sys.modules or bool(any(map(shutil.which, ("nvidia-smi", "rocm-smi"))) and find_spec("torch"))


def usable_cpus() -> int:
    """The cores that this process may use, within a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            quota, period = (int(word) for name in names for word in (_CGROUP / name).read_text().split())
            count = min(count, math.ceil(quota / period)) if quota > 0 else count
    return count


def compute_threads() -> int:
    """How many images to encode at once. A launcher shares out the cores through OMP_NUM_THREADS."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(usable_cpus(), int(limit)) if limit.isdecimal() and int(limit) else usable_cpus()
