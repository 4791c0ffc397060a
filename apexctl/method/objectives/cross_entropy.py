"""The plain classifier that MSP, ODIN, Energy and ViM score."""

from torch import Tensor
from torch.nn.functional import cross_entropy

from apexctl.method.objectives.base import Batch, Loss, Objective


class CrossEntropyLoss(Objective):
    """Cross-entropy on a head whose outputs are the class logits."""

    own_scorer, offers = "energy", "logits"

    def loss(self, z: Tensor, labels: Tensor, batch: Batch) -> Loss:
        return Loss(cross_entropy(z, labels), {})
