"""Out-of-distribution detection with APEX. The names in `__all__` are the public Python interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from apexctl.errors import ApexError, InputError, needing_full_install
from apexctl.progress import Reporter
from apexctl.version import __version__ as __version__

if TYPE_CHECKING:
    from apexctl.engine.stages.audit import audit
    from apexctl.engine.stages.calibrate import calibrate
    from apexctl.engine.stages.collisions import collisions
    from apexctl.engine.stages.quality import quality
    from apexctl.engine.stages.score import score
    from apexctl.engine.stages.select_k import select_k
    from apexctl.engine.stages.teach import teach
    from apexctl.engine.stages.train import train
    from apexctl.method.objectives.apex import ApexLoss
    from apexctl.runtime.detector import Detector, Verdict
    from apexctl.runtime.items import Item

__all__ = [
    "ApexError",
    "ApexLoss",
    "Detector",
    "InputError",
    "Item",
    "Reporter",
    "Verdict",
    "audit",
    "calibrate",
    "collisions",
    "quality",
    "score",
    "select_k",
    "teach",
    "train",
]

# Imported on first use, so that `apexctl --help` does not wait for torch.
_STAGES = ("audit", "calibrate", "collisions", "quality", "score", "select_k", "teach", "train")
_HOMES = {"ApexLoss": "method.objectives.apex", "Item": "runtime.items"}
_HOMES |= dict.fromkeys(("Detector", "Verdict"), "runtime.detector")
_HOMES |= {name: f"engine.stages.{name}" for name in _STAGES}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needing_full_install(f"apexctl.{name}"):
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
