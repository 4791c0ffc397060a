"""A transformers or timm model as a backbone."""

import inspect
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from apexctl.embeddings import Embeddings
from apexctl.errors import InputError
from apexctl.models.backbone import Backbone
from apexctl.models.hub.blocks import find_blocks
from apexctl.models.hub.loading import configure_for_features, load_config, load_model, quiet
from apexctl.models.hub.normalisation import read_normalisation, write_normalisation
from apexctl.models.hub.readouts import Readout, choose_readout, require_known_family, unrecorded_readout
from apexctl.models.linear import use_pointwise_linear


class HubBackbone(Backbone):
    """Reads a model as its family requires; or, given the description that a run `saved`, as that run did."""

    def __init__(self, name: str, size: int, saved: dict[str, Any] | None = None) -> None:
        super().__init__(0, saved or {"kind": "hub", "size": size})
        config = load_config(name)
        if saved:
            self.model = load_model(name, config, size)
            self.readout = Readout(**saved["readout"]) if "readout" in saved else unrecorded_readout(self.model)
        else:
            require_known_family(name, config)
            configure_for_features(config)
            self.model = load_model(name, config, size)
            self.readout = choose_readout(self.model)
            self.description["readout"] = asdict(self.readout)
            stated = read_normalisation(name, config)
            self.mean, self.std = stated or (self.mean, self.std)
            self.normalisation_known = stated is not None

        interpolates = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
        resized = config.model_type.startswith("dinov2")
        self._options = {"interpolate_pos_encoding": True} if interpolates and not resized else {}
        for key, parameter in self.model.named_parameters():
            if "mask_token" in key or ("pooler." in key and self.readout.feature != "pooled"):
                parameter.detach().zero_()  # these may be random, and would give every load its own cache key
        use_pointwise_linear(self.model)
        self.dim = self._try_out(name, size).h.shape[1]

    @classmethod
    def load(cls, folder: Path, description: dict[str, Any]) -> Self:
        """The backbone that was saved into `folder`."""
        return cls(str(folder), description["size"], saved=description)

    @property
    def prefix_tokens(self) -> int:
        """How many tokens come before the patches."""
        return self.readout.prefix_tokens

    @torch.no_grad()
    def _try_out(self, name: str, size: int) -> Embeddings[Tensor]:
        try:
            embeddings: Embeddings[Tensor] = self(torch.linspace(-1, 1, 3 * size * size).view(1, 3, size, size))
        except (ValueError, RuntimeError, AssertionError) as error:
            raise InputError(f'"{name}" cannot take images of {size} px ({error}). Set another size.') from error
        except (TypeError, AttributeError) as error:
            raise InputError(f'"{name}" does not pool an image into features ({error}). Use another model.') from error
        if not (all(each.isfinite().all() for each in embeddings.named().values()) and embeddings.h.any()):
            raise InputError(f'"{name}" gives features that are all zero or not finite. Get its weights again.')
        return embeddings

    @torch.no_grad()
    def read_middle_layers(self) -> None:
        """From now on give texture, centre and layout too, if every layer holds the same square of patch tokens."""
        if self.model.config.model_type == "timm_wrapper":
            return
        output = self._output(torch.zeros(1, 3, *[self.description["size"]] * 2), every_layer=True)
        shapes = {layer.shape for layer in getattr(output, "hidden_states", None) or ()}
        if len(shapes) == 1 and len(shape := shapes.pop()) == 3:
            patches = shape[1] - self.prefix_tokens
            self.readout = replace(self.readout, middle_layers=math.isqrt(patches) ** 2 == patches)
            self.description["readout"] = asdict(self.readout)

    def forward(self, x: Tensor) -> Embeddings[Tensor]:
        return self.readout(self._output(x, every_layer=self.readout.middle_layers))

    def _output(self, x: Tensor, every_layer: bool) -> Any:
        options: dict[str, Any] = self._options | ({"output_hidden_states": True} if every_layer else {})
        config = self.model.config
        if config.model_type == "vit_mae" and not config.mask_ratio:
            # It sorts its patches by random noise even when it keeps them all, which changes the rounding.
            patch = self.model.embeddings.patch_embeddings.projection.kernel_size
            count = (x.shape[2] // patch[0]) * (x.shape[3] // patch[1])
            options["noise"] = torch.arange(count, device=x.device).expand(x.shape[0], -1)
        return self.model(pixel_values=x, **options)

    def freeze_unused(self) -> None:
        """Freeze what h does not depend on, such as a pooling head: several processes would wait for its gradient."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        h = self(torch.zeros(1, 3, *[self.description["size"]] * 2)).h
        gradients = torch.autograd.grad(h.sum(), parameters, allow_unused=True)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.requires_grad_(gradient is not None)

    def blocks(self) -> list[nn.Module]:
        return find_blocks(self.model)

    def save(self, folder: Path) -> None:
        # transformers renames tensors between its versions; it keeps only its own file format readable.
        with quiet():
            self.model.save_pretrained(folder)
        write_normalisation(folder, self.mean, self.std)
