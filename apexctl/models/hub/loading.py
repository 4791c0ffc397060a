"""Builds a transformers model from its files, fitted to one image size."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.functional import interpolate

from apexctl.errors import InputError, import_extra, some
from apexctl.models.hub.fetching import config_folder, weights_folder

# A checkpoint may lack these. A pooler is either unused, or a layer norm that starts as a plain standardisation.
_OPTIONAL = ("pooler.", "mask_token")
_TIMM_VITS = ("vision_transformer", "vision_transformer_hybrid", "deit", "eva")


@contextmanager
def quiet() -> Iterator[None]:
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


@contextmanager
def _loading(name: str) -> Iterator[None]:
    try:
        with quiet():
            yield
    except Exception as error:  # a damaged file fails in whichever library meets it first
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f'The model "{name}" cannot be loaded: {cause}') from error


def load_config(name: str) -> Any:
    """The model's configuration; of a model for images and text, that of its image tower."""
    from transformers import AutoConfig

    folder = config_folder(name)
    with _loading(name):
        config = AutoConfig.from_pretrained(folder, local_files_only=True, trust_remote_code=False)
    return getattr(config, "vision_config", config)


def configure_for_features(config: Any) -> None:
    """Make the model see every patch, take any size that it can, and pool. The changes are saved with it."""
    if config.model_type == "vit_mae":
        config.mask_ratio = 0.0
    elif config.model_type == "timm_wrapper":
        config.do_pooling = True
        if import_extra("timm.models", "timm", "A timm model").is_model_in_modules(config.architecture, _TIMM_VITS):
            config.model_args = (config.model_args or {}) | {"dynamic_img_size": True}


def load_model(name: str, config: Any, size: int) -> Any:
    from transformers import AutoModel

    folder = weights_folder(name)
    # data2vec builds its pooler only when asked.
    pooler: dict[str, Any] = {"add_pooling_layer": True} if config.model_type == "data2vec-vision" else {}
    with _loading(name):
        model, report = AutoModel.from_pretrained(
            folder,
            config=config,
            dtype=torch.float32,
            local_files_only=True,
            trust_remote_code=False,
            use_safetensors=True,
            use_kernels=False,  # or train() on a GPU downloads code
            output_loading_info=True,
            **pooler,
        )
    if missing := [key for key in report["missing_keys"] if not any(part in key for part in _OPTIONAL)]:
        raise InputError(f'The weights of "{name}" lack {some(sorted(missing), 3)}. Download or save them again.')
    for tensor in (*model.parameters(), *model.buffers()):
        tensor.data = tensor.data.clone()  # or it stays mapped to its file, and changes when that is overwritten
    if config.model_type.startswith("dinov2"):
        _resize_positions(model, size)
    return model.eval()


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
