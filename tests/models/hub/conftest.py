"""Tiny random models of every family, saved into ./model."""

import json
from pathlib import Path

import pytest
import timm
import torch
import transformers
from safetensors.torch import save_file

TOWER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
VIT = TOWER | {"image_size": 32, "patch_size": 8}
STAGES = {"hidden_sizes": [16, 16], "depths": [1, 1]}
SWIN = {"image_size": 32, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 2], "window_size": 4}
PYRAMID = {"hidden_sizes": [16] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4}
CONFIGS = {
    **dict.fromkeys(["vit", "vit_mae", "vit_msn", "deit", "dinov2", "ijepa", "beit", "data2vec-vision"], VIT),
    **dict.fromkeys(["aimv2_vision_model", "mlcd_vision_model", "siglip2_vision_model"], VIT),
    **dict.fromkeys(["dinov2_with_registers", "dinov3_vit"], VIT | {"num_register_tokens": 4}),
    **{name: {"text_config": TOWER, "vision_config": VIT} for name in ("clip", "chinese_clip", "siglip")},
    **dict.fromkeys(["convnext", "convnextv2"], STAGES | {"num_stages": 2}),
    **dict.fromkeys(["swin", "swinv2", "donut-swin"], SWIN),
    **dict.fromkeys(["pvt", "pvt_v2", "segformer"], PYRAMID | {"image_size": 32}),
    "mobilenet_v1": {"depth_multiplier": 0.1},
    "mobilenet_v2": {"depth_multiplier": 0.1, "finegrained_output": False},
    "dinov3_convnext": STAGES,
    "resnet": STAGES | {"embedding_size": 16},
    "regnet": STAGES | {"embedding_size": 16, "groups_width": 8},
    "bit": STAGES | {"embedding_size": 16, "num_groups": 2},
    "efficientnet": {"width_coefficient": 0.1, "depth_coefficient": 0.1, "hidden_dim": 128},
    "focalnet": STAGES | {"image_size": 32, "embed_dim": 8, "focal_levels": [1, 1], "focal_windows": [3, 3]},
    "hiera": {"image_size": [32, 32], "embed_dim": 8, "depths": [1] * 4, "num_heads": [1] * 4},
    "levit": {"image_size": 32, "hidden_sizes": [16] * 3, "depths": [1] * 3, "key_dim": [4] * 3},
    "poolformer": {"hidden_sizes": [16] * 4, "depths": [1] * 4},
    "bert": TOWER | {"vocab_size": 8},
}

TIMM_VIT = {"embed_dim": 32, "depth": 2, "num_heads": 2, "patch_size": 8, "img_size": 32}
RESNET = {"layers": [1] * 4, "channels": [16] * 4}
TIMM_ARGUMENTS = {
    "swin_tiny_patch4_window7_224": {"img_size": 32, "embed_dim": 8, "depths": [2, 1], "num_heads": [1, 2]}
    | {"window_size": 4},
    "convnext_atto": {"dims": [16] * 4, "depths": [1] * 4},
    **dict.fromkeys(["resnet18", "resnet18d"], RESNET),
    "regnetx_002": {},
    "test_efficientnet": {},
}


def _roughen(model):
    """A fresh norm is nearly the identity, so skipping one would go unseen; a fresh batch norm lets images fade."""
    for parameter in model.parameters():
        parameter.data += torch.randn_like(parameter) * (0.3 if parameter.dim() < 2 else parameter[0].numel() ** -0.5)
    norms = [module for module in model.modules() if isinstance(module, torch.nn.BatchNorm2d)]
    for norm in norms:
        norm.momentum = None
    if norms:
        model.train()(torch.randn(16, 3, 32, 32))
    return model.eval()


@pytest.fixture
def save_model():
    """Saves a model of transformers or of timm, and returns it as its own library built it."""

    def save(family, **changes):
        if family in CONFIGS:
            config = transformers.AutoConfig.for_model(family, **CONFIGS[family] | changes)
            pooler = {"add_pooling_layer": True} if family == "data2vec-vision" else {}
            model = _roughen(transformers.AutoModel.from_config(config, **pooler))
            model.save_pretrained("model")
            return getattr(model, "vision_model", model)
        arguments = TIMM_ARGUMENTS.get(family, TIMM_VIT) | changes
        model = _roughen(timm.create_model(family, num_classes=0, **arguments))
        settings = {"mean": [0.1, 0.2, 0.3], "std": [0.4, 0.5, 0.6]}
        config = {"architecture": family, "num_classes": 0, "model_args": arguments, "pretrained_cfg": settings}
        Path("model").mkdir()
        Path("model/config.json").write_text(json.dumps(config))
        save_file(model.state_dict(), "model/model.safetensors", {"format": "pt"})
        return model

    return save
