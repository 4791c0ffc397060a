"""Backbones from the Hugging Face hub, or from a folder in its format."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from torch import Tensor, nn
from torch.nn.functional import interpolate

from apexctl.errors import InputError, ModelUnavailableError, some
from apexctl.models.backbone import Backbone
from apexctl.models.linear import use_pointwise_linear

Loaded = TypeVar("Loaded")
_NEVER_USED = ("pooler.", "mask_token")


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers prints progress bars and loading reports; we check the loading ourselves."""
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()


def _local_first(name: str, load: Callable[[bool], Loaded]) -> Loaded:
    """Ask the network only for what is not on disk, so that offline use never waits for a time-out."""
    with suppress(OSError):
        return load(True)
    try:
        return load(False)
    except Exception as error:  # the hub client raises its HTTP library's errors as they come
        raise ModelUnavailableError(
            f'Could not load the model "{name}" from this machine or from Hugging Face. Check the name and the '
            "network, or give a local folder that holds its config.json and model.safetensors."
        ) from error


def weights_file(name: str) -> Path:
    """A local safetensors file, or the one in a local folder or a hub repository."""
    from huggingface_hub import hf_hub_download

    if (path := Path(name)).exists():
        return path / "model.safetensors" if path.is_dir() else path
    return Path(_local_first(name, lambda local: hf_hub_download(name, "model.safetensors", local_files_only=local)))


def _load_model(name: str) -> Any:
    from transformers import AutoConfig, AutoModel

    def load(local: bool) -> Any:
        config = AutoConfig.from_pretrained(name, local_files_only=local, trust_remote_code=False)
        return AutoModel.from_pretrained(
            name,
            config=getattr(config, "vision_config", config),
            dtype=torch.float32,
            local_files_only=local,
            trust_remote_code=False,
            use_safetensors=True,
            output_loading_info=True,
        )

    try:
        model, loading = _local_first(name, load)
    except (ValueError, RuntimeError, SafetensorError, ImportError) as error:
        raise InputError(f'The model "{name}" cannot be loaded: {str(error).strip().splitlines()[0]}') from error
    if model.main_input_name != "pixel_values":
        raise InputError(f'"{name}" is not an image model. Try "facebook/dinov2-small".')
    if missing := [key for key in loading["missing_keys"] if not any(part in key for part in _NEVER_USED)]:
        raise InputError(f'The weights of "{name}" lack {some(sorted(missing), 3)}. Download or save them again.')
    return model


def _normalisation(name: str) -> tuple[Any, Any]:
    from transformers import AutoImageProcessor

    try:
        processor = _local_first(name, lambda local: AutoImageProcessor.from_pretrained(name, local_files_only=local))
    except (ModelUnavailableError, ValueError):
        return None, None
    constants = getattr(processor, "data_config", None) or {}
    return (
        getattr(processor, "image_mean", None) or constants.get("mean"),
        getattr(processor, "image_std", None) or constants.get("std"),
    )


def _resize_positions(model: Any, size: int) -> None:
    """Fit DINOv2's position embeddings to the input once, with the antialiasing that transformers leaves out."""
    patch = model.config.patch_size
    if size % patch:
        raise InputError(f"The image size is {size}; DINOv2 needs a multiple of {patch}, such as 112 or 224.")
    first, rest = model.embeddings.position_embeddings.detach().tensor_split([1], dim=1)
    old, new = round(rest.shape[1] ** 0.5), size // patch
    if old != new:
        grid = interpolate(rest.mT.unflatten(2, (old, old)), size=new, mode="bicubic", antialias=True)
        model.embeddings.position_embeddings = nn.Parameter(torch.cat([first, grid.flatten(2).mT], dim=1))
        model.config.image_size = size


class HubBackbone(Backbone):
    """The feature is a transformer's class token, or else the mean of its tokens, or a network's pooled map."""

    def __init__(self, name: str, size: int, *, read_normalisation: bool = True) -> None:
        super().__init__(0, {"kind": "hub", "size": size})
        with _quiet():
            self.model = _load_model(name).eval()
            if read_normalisation:
                mean, std = _normalisation(name)
                self.mean, self.std = tuple(mean or self.mean), tuple(std or self.std)
        self._options = {}
        if self.model.config.model_type.startswith("dinov2"):
            _resize_positions(self.model, size)
        elif "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters:
            self._options["interpolate_pos_encoding"] = True

        names = [key for key, _ in self.model.named_parameters()]
        self._class_token = any("cls_token" in key or "class_embedding" in key for key in names)
        for key, parameter in self.model.named_parameters():
            if any(part in key for part in _NEVER_USED):
                parameter.detach().zero_()  # these may be random, and would give every load its own cache key
        use_pointwise_linear(self.model)
        try:
            with torch.no_grad():
                self.dim = self(torch.zeros(1, 3, size, size)).shape[2]
        except (ValueError, RuntimeError, AssertionError) as error:
            raise InputError(f'"{name}" cannot take images of {size} px ({error}). Set another size.') from error

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.model(pixel_values=x, **self._options).last_hidden_state
        if hidden.dim() == 4:
            return hidden.mean(dim=(2, 3))[:, None]
        if not self._class_token:
            return hidden.mean(dim=1, keepdim=True)
        first_patch = 1 + getattr(self.model.config, "num_register_tokens", 0)
        return torch.stack([hidden[:, 0], hidden[:, first_patch:].mean(dim=1)], dim=1)

    def freeze_unused(self) -> None:
        """Freeze what the readouts do not depend on, such as a pooling head: several processes would wait for it."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        readouts = self(torch.zeros(1, 3, *[self.description["size"]] * 2))
        gradients = torch.autograd.grad(readouts.sum(), parameters, allow_unused=True)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.requires_grad_(gradient is not None)

    def blocks(self) -> list[nn.Module]:
        stacks = (list(m) for m in self.model.modules() if isinstance(m, nn.ModuleList | nn.Sequential))
        return next((stack for stack in stacks if len(stack) > 1), [self.model])

    def save(self, folder: Path) -> None:
        # transformers renames tensors between its versions; it keeps only its own file format readable.
        with _quiet():
            self.model.save_pretrained(folder)
