"""The first layers of DINOv2 as a backbone that judges each patch against the prototypes of good ones."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm

from apexctl.embeddings import HOTTEST_IN_FORMAT_2, Embeddings
from apexctl.errors import InputError
from apexctl.method.patches.heat import HOTTEST, LowRankPrototypes, heat_of, with_heat
from apexctl.method.patches.prototypes import PatchPrototypes
from apexctl.models.backbone import Backbone
from apexctl.models.hub import HubBackbone
from apexctl.tensor_files import Tensors, write_tensors

_FILE = "patches.safetensors"

Prototypes = PatchPrototypes | LowRankPrototypes


class _Stored(nn.Module):
    """Prototypes that move to a device with the model."""

    def __init__(self, prototypes: Prototypes) -> None:
        super().__init__()
        self._kind = type(prototypes)
        for name, tensor in prototypes._asdict().items():
            self.register_buffer(name, tensor)

    def distances(self, x: Tensor) -> Tensor:
        return self._kind(*self.buffers()).distances(x)


class PatchBackbone(Backbone):
    """Takes images of any shape whose sides are whole patches. Its embeddings hold heat once it has prototypes.

    Each of `depths` lists layers, counted from 1, whose tokens are averaged. Later layers are dropped. With a
    `pitch`, no patch is to stand for more than so many of a picture's own pixels.
    """

    maps = True

    def __init__(self, hub: HubBackbone, depths: Sequence[Sequence[int]], pitch: float | None = None) -> None:
        own = {"kind": "patches", "depths": [list(each) for each in depths]} | ({"pitch": pitch} if pitch else {})
        super().__init__(hub.dim, hub.description | own)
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
        self.patch, self.hottest = config.patch_size, HOTTEST

    @classmethod
    def load(cls, folder: Path, description: dict[str, Any]) -> Self:
        backbone, stored = cls(HubBackbone.load(folder, description), description["depths"]), Tensors(folder / _FILE)
        kind: type[Prototypes] = PatchPrototypes
        if "0.axes" in stored:
            kind, backbone.hottest = LowRankPrototypes, HOTTEST_IN_FORMAT_2
        backbone.adopt([kind(**stored.under(f"{index}.")) for index in range(len(backbone.depths))])
        return backbone

    def save(self, folder: Path) -> None:
        self.hub.save(folder)
        write_tensors(folder / _FILE, self.prototypes.state_dict())

    def adopt(self, prototypes: Sequence[Prototypes]) -> None:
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
        """h is the mean of the last depth's tokens. With no prototypes yet, the tokens come in place of their heat."""
        tokens = self.tokens(x)
        h = tokens[:, -1].mean(dim=(1, 2))
        if not self.prototypes:
            return Embeddings(h, tokens=tokens)
        stored = cast(Iterable[_Stored], self.prototypes)
        heat = heat_of(each.distances(tokens[:, depth]) for depth, each in enumerate(stored))
        return with_heat(h, tokens, heat, self.hottest)
