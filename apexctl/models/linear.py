"""Linear layers that use the whole CPU."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d


class PointwiseLinear(nn.Linear):
    """On a CPU, computes a linear layer over tokens [B, T, D] as a 1×1 convolution.

    PyTorch gives matrix products to MKL, which leaves the widest instructions of AMD processors unused, and
    convolutions to oneDNN, which does not.
    """

    def forward(self, x: Tensor) -> Tensor:
        if x.device.type != "cpu" or x.dim() != 3 or torch.compiler.is_compiling():
            return super().forward(x)
        return conv2d(x[:, None].permute(0, 3, 1, 2), self.weight[:, :, None, None], self.bias)[:, :, 0].mT


def use_pointwise_linear(model: nn.Module) -> None:
    """Switch a model's linear layers in place, where PyTorch has both libraries. Tensor names do not change."""
    if torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available():
        for module in model.modules():
            if type(module) is nn.Linear:
                module.__class__ = PointwiseLinear
