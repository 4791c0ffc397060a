"""ResNets from torchvision's blocks, with a choice of width and stem."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from apexctl.embeddings import Embeddings
from apexctl.models.backbone import Backbone
from apexctl.tensor_files import Tensors

DEPTHS = {"resnet10": (1, 1, 1, 1), "resnet18": (2, 2, 2, 2), "resnet34": (3, 4, 6, 3), "resnet50": (3, 4, 6, 3)}


def _stage(block: Any, depth: int, inputs: int, planes: int, stride: int) -> nn.Sequential:
    outputs = planes * block.expansion
    shortcut = None
    if stride > 1 or inputs != outputs:
        shortcut = nn.Sequential(nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs))
    return nn.Sequential(block(inputs, planes, stride, shortcut), *(block(outputs, planes) for _ in range(depth - 1)))


class ResNet(Backbone):
    """Tensors are named as in torchvision and timm. The small stem is a 3×3 convolution with no max-pool."""

    def __init__(self, name: str, width: int, small_stem: bool) -> None:
        from torchvision.models.resnet import BasicBlock, Bottleneck  # it takes as long to load as torch does

        block, depths = Bottleneck if name == "resnet50" else BasicBlock, DEPTHS[name]
        widths = [width] + [width * 2**stage * block.expansion for stage in range(4)]
        super().__init__(widths[-1], {"kind": "resnet", "name": name, "width": width, "small_stem": small_stem})
        kernel, stride = (3, 1) if small_stem else (7, 2)
        self.conv1 = nn.Conv2d(3, width, kernel, stride, kernel // 2, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.maxpool = nn.Identity() if small_stem else nn.MaxPool2d(3, 2, 1)
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            _stage(block, depth, widths[stage], width * 2**stage, 2 if stage else 1)
            for stage, depth in enumerate(depths)
        )
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, mode="fan_out", nonlinearity="relu")

    def forward(self, x: Tensor) -> Embeddings[Tensor]:
        x = self.maxpool(self.bn1(self.conv1(x)).relu_())
        for stage in self.blocks():
            x = stage(x)
        return Embeddings(x.mean(dim=(2, 3)))

    def blocks(self) -> list[nn.Module]:
        return [self.layer1, self.layer2, self.layer3, self.layer4]

    def load_weights(self, path: Path) -> None:
        """Load a safetensors file in torchvision's naming, less any classifier."""
        weights = Tensors(path)
        for name in ("fc.weight", "fc.bias"):
            weights.pop(name, None)
        weights.load_into(self)
