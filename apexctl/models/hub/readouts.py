"""Where each family of models keeps its feature. The shape of the output does not tell."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from torch import Tensor

from apexctl.embeddings import Embeddings
from apexctl.errors import InputError
from apexctl.models.middle_layers import middle_embeddings


@dataclass(frozen=True)
class Readout:
    """How a model's output becomes embeddings. A run records these fields, so their meanings are fixed."""

    feature: Literal["first_token", "pooled", "mean"]
    """The class token, the model's own pooled output, or the mean over positions."""
    prefix_tokens: int = 0
    """The class, distillation and register tokens that come before the patches."""
    patch_mean: bool = False
    """Whether the mean of the patch tokens is read too."""
    middle_layers: bool = False
    """Whether texture, centre and layout are read too."""

    def __call__(self, output: Any) -> Embeddings[Tensor]:
        hidden = output.last_hidden_state
        if self.feature == "pooled":
            h = output.pooler_output.flatten(1)
        elif hidden.dim() == 4:
            return Embeddings(hidden.mean(dim=(2, 3)))
        else:
            h = hidden[:, 0] if self.feature == "first_token" else hidden.mean(dim=1)
        middle = middle_embeddings(output.hidden_states, self.prefix_tokens) if self.middle_layers else {}
        return Embeddings(h, hidden[:, self.prefix_tokens :].mean(dim=1) if self.patch_mean else None, **middle)


_CLASS_TOKEN = Readout("first_token", 1, patch_mean=True)
# By `model_type`. The pooler of ViT, DeiT and I-JEPA is an extra dense layer, often untrained, so it is not used.
_FAMILIES = {
    family: readout
    for readout, families in (
        (_CLASS_TOKEN, "dinov2 dinov2_with_registers dinov3_vit pvt vit vit_mae vit_msn"),
        (Readout("first_token", 2, patch_mean=True), "deit"),
        (Readout("pooled", 1, patch_mean=True), "chinese_clip_vision_model clip_vision_model mlcd_vision_model"),
        (Readout("pooled", 1), "beit data2vec-vision dinov3_convnext"),
        (Readout("pooled"), "aimv2_vision_model siglip_vision_model donut-swin focalnet hiera levit swin swinv2"),
        (Readout("pooled"), "bit convnext convnextv2 efficientnet mobilenet_v1 mobilenet_v2 regnet resnet"),
        (Readout("mean"), "ijepa pvt_v2 segformer"),
    )
    for family in families.split()
}


def require_known_family(name: str, config: Any) -> None:
    family = config.model_type
    if family == "siglip2_vision_model":
        raise InputError(
            f'"{name}" is a SigLIP2 NaFlex model, which takes patches instead of images. Use a SigLIP2 of a fixed '
            'size, such as "google/siglip2-base-patch16-224".'
        )
    if family != "timm_wrapper" and family not in _FAMILIES:
        raise InputError(
            f'"{name}" is of the family "{family}", which is not an image model whose features apexctl can read. '
            'Try "facebook/dinov2-small", or timm\'s version of this model.'
        )


def choose_readout(model: Any) -> Readout:
    config = model.config
    if config.model_type == "timm_wrapper":
        return _timm_readout(model.timm_model, config.architecture)
    if not getattr(config, "use_mean_pooling", True):  # BEiT
        return _CLASS_TOKEN
    if not getattr(config, "vision_use_head", getattr(config, "use_head", True)):  # SigLIP, AIMv2
        return Readout("mean")
    readout = _FAMILIES[config.model_type]
    return replace(readout, prefix_tokens=readout.prefix_tokens + getattr(config, "num_register_tokens", 0))


def _timm_readout(model: Any, architecture: str) -> Readout:
    """Every timm model pools for itself."""
    prefix = getattr(model, "num_prefix_tokens", 0)
    if prefix and "dinov3" in architecture:  # timm averages its patches, but it was trained on its class token
        return Readout("first_token", prefix, patch_mean=True)
    return Readout("pooled", prefix, patch_mean=prefix > 0 and getattr(model, "global_pool", None) == "token")


def unrecorded_readout(model: Any) -> Readout:
    """What release 0.1.0 read from any model, rightly or not. Its runs were calibrated on that."""
    if any("cls_token" in key or "class_embedding" in key for key, _ in model.named_parameters()):
        return Readout("first_token", 1 + getattr(model.config, "num_register_tokens", 0), patch_mean=True)
    return Readout("mean")
