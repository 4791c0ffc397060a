"""The first layers of DINOv2 as a backbone that judges each patch against the prototypes of good ones."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from apexctl.embeddings import Embeddings
from apexctl.errors import InputError
from apexctl.method.heat import heat_of, hottest_of
from apexctl.method.patches import PatchPrototypes
from apexctl.models.backbone import Backbone
from apexctl.models.hub import HubBackbone
from apexctl.tensor_files import Tensors, write_tensors

_FILE = "patches.safetensors"


class _Stored(nn.Module):
    """Prototypes that move to a device with the model."""

    def __init__(self, prototypes: PatchPrototypes) -> None:
        super().__init__()
        for name, tensor in prototypes._asdict().items():
            self.register_buffer(name, tensor)


class PatchBackbone(Backbone):
    """Takes images of any shape whose sides are whole patches. Its embeddings hold heat once it has prototypes.

    Each of `depths` lists layers, counted from 1, whose tokens are averaged. Later layers are dropped.
    """

    maps = True

    def __init__(self, hub: HubBackbone, depths: Sequence[Sequence[int]]) -> None:
        super().__init__(hub.dim, hub.description | {"kind": "patches", "depths": [list(each) for each in depths]})
        config, last = hub.model.config, max(map(max, depths))
        if not config.model_type.startswith("dinov2"):
            raise InputError(
                f'Patches are read from DINOv2 only, not {config.model_type}. Try "facebook/dinov2-small".'
            )
        if last > config.num_hidden_layers:
            raise InputError(f"patch_layers asks for layer {last}; the backbone has {config.num_hidden_layers}.")
        del hub.model.encoder.layer[last:]
        config.num_hidden_layers, config.stage_names = last, config.stage_names[: last + 1]
        config.out_indices = [last]
        self.hub, self.depths, self.prototypes = hub, depths, nn.ModuleList()
        self.mean, self.std, self.normalisation_known = hub.mean, hub.std, hub.normalisation_known
        self.patch = config.patch_size
        self.most_patches = (hub.description["size"] // self.patch) ** 2

    @classmethod
    def load(cls, folder: Path, description: dict[str, Any]) -> Self:
        backbone, stored = cls(HubBackbone.load(folder, description), description["depths"]), Tensors(folder / _FILE)
        backbone.adopt([PatchPrototypes(**stored.under(f"{index}.")) for index in range(len(backbone.depths))])
        return backbone

    def save(self, folder: Path) -> None:
        self.hub.save(folder)
        write_tensors(folder / _FILE, self.prototypes.state_dict())

    def adopt(self, prototypes: Sequence[PatchPrototypes]) -> None:
        """Take a set of prototypes for each depth."""
        self.prototypes = nn.ModuleList(map(_Stored, prototypes)).to(self.hub.model.device)

    def tokens(self, x: Tensor) -> Tensor:
        """[B, depths, H, W, D] for a grid of H by W patches."""
        hidden, layers = self.hub.model.embeddings(x), {}
        for number, block in enumerate(self.hub.model.encoder.layer, start=1):
            hidden = block(hidden)
            if any(number in depth for depth in self.depths):
                layers[number] = layer_norm(hidden[:, self.hub.prefix_tokens :], [self.dim])
        means = [torch.stack([layers[number] for number in depth]).mean(dim=0) for depth in self.depths]
        return torch.stack(means, dim=1).unflatten(2, (x.shape[2] // self.patch, x.shape[3] // self.patch))

    def forward(self, x: Tensor) -> Embeddings[Tensor]:
        tokens = self.tokens(x)
        return patch_embeddings(tokens, [PatchPrototypes(*each.buffers()) for each in self.prototypes])


def patch_embeddings(tokens: Tensor, prototypes: Sequence[PatchPrototypes]) -> Embeddings[Tensor]:
    """h is the mean of the last depth's tokens. With no prototypes yet, the tokens come in place of their heat."""
    h = tokens[:, -1].mean(dim=(1, 2))
    if not prototypes:
        return Embeddings(h, tokens=tokens)
    heat = heat_of(tokens, prototypes)
    return Embeddings(h, hottest=hottest_of(heat), heat=heat)
