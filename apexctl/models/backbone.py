"""What the rest of the code needs from any backbone."""

from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from apexctl.embeddings import Embeddings
from apexctl.tensor_files import write_tensors

IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Backbone(nn.Module):
    """Maps normalised images [B, 3, S, S] to `Embeddings` of `dim` entries. `description` can build it again."""

    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    normalisation_known = True
    """False if `mean` and `std` are ImageNet's only because the model does not state its own."""
    patch = 1
    """The sides of an image that keeps its own shape must be multiples of this."""

    maps = False
    """Whether its embeddings hold heat."""

    def __init__(self, dim: int, description: dict[str, Any]) -> None:
        super().__init__()
        self.dim = dim
        self.description = description

    def blocks(self) -> list[nn.Module]:
        """The stages or layers, first to last, that fine-tuning counts."""
        return []

    def save(self, folder: Path) -> None:
        write_tensors(folder / "model.safetensors", self.state_dict())

    def train_only_last(self, count: int) -> None:
        """Freeze everything that comes before the last `count` blocks."""
        first = next(self.blocks()[-count:][0].parameters())
        for parameter in self.parameters():
            if parameter is first:
                break
            parameter.requires_grad_(False)

    def train(self, mode: bool = True) -> Self:
        """Frozen batch norms keep their pretrained statistics."""
        super().train(mode)
        for module in self.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm) and not module.weight.requires_grad:
                module.eval()
        return self


class RawPixels(Backbone):
    """The pixels themselves as features, for choosing K where no pretrained model can be had."""

    mean, std = (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)

    def __init__(self, size: int) -> None:
        super().__init__(3 * size * size, {"kind": "pixels", "size": size})

    def forward(self, x: Tensor) -> Embeddings[Tensor]:
        return Embeddings(x.flatten(1))
