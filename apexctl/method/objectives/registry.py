"""The objectives by name. A new one is a new row."""

from apexctl.method.objectives.apex import ApexLoss
from apexctl.method.objectives.base import Objective
from apexctl.method.objectives.cider import CiderLoss
from apexctl.method.objectives.cross_entropy import CrossEntropyLoss
from apexctl.method.objectives.csi import CsiLoss
from apexctl.method.objectives.dmpl_like import DmplLikeLoss
from apexctl.method.objectives.npos import NposLoss
from apexctl.method.objectives.palm import PalmLoss
from apexctl.method.objectives.supcon import SupConLoss
from apexctl.method.objectives.vos import VosLoss

OBJECTIVES: dict[str, type[Objective]] = {
    "apex": ApexLoss,
    "palm": PalmLoss,
    "cider": CiderLoss,
    "supcon": SupConLoss,
    "cross-entropy": CrossEntropyLoss,
    "vos": VosLoss,
    "npos": NposLoss,
    "csi": CsiLoss,
    "dmpl-like": DmplLikeLoss,
}
