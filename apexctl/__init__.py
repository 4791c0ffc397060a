"""Out-of-distribution detection with APEX. The names in `__all__` are the public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from apexctl.errors import ApexError, InputError
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.detector import Detector, Verdict
    from apexctl.engine.calibration import calibrate
    from apexctl.engine.evaluation import score
    from apexctl.engine.inspection import collisions, quality
    from apexctl.engine.selection import select_k
    from apexctl.engine.training import train
    from apexctl.method.objectives.apex import ApexLoss

__version__ = "0.1.0"
__all__ = [
    "ApexError",
    "ApexLoss",
    "Detector",
    "InputError",
    "Reporter",
    "Verdict",
    "calibrate",
    "collisions",
    "quality",
    "score",
    "select_k",
    "train",
]

# Imported on first use, so that `apexctl --help` does not wait for torch.
_HOMES = {
    "ApexLoss": "method.objectives.apex",
    "Detector": "detector",
    "Verdict": "detector",
    "calibrate": "engine.calibration",
    "collisions": "engine.inspection",
    "quality": "engine.inspection",
    "score": "engine.evaluation",
    "select_k": "engine.selection",
    "train": "engine.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
