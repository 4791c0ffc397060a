import json

import pytest
import timm
import torch
import transformers

from apexctl.errors import InputError
from apexctl.models.encoder import build_encoder, load_encoder
from apexctl.models.hub import HubBackbone
from apexctl.recipe import Recipe

SWIN, SIGLIP = "swin_tiny_patch4_window7_224", "vit_base_patch16_siglip_224"
REGISTERS = "vit_small_patch14_reg4_dinov2"


def pooled(output):
    return [output.pooler_output.flatten(1)]


def averaged(output):
    return [output.last_hidden_state.movedim(1, -1).flatten(1, 2).mean(1)]


def mean_token(output):
    return [output.last_hidden_state.mean(1)]


def patches(tokens):
    """A 32 px image has 16 patches of 8 px, and they come last."""
    return tokens[:, -16:].mean(1)


def class_token_and_patches(output):
    return [output.last_hidden_state[:, 0], patches(output.last_hidden_state)]


def pooled_and_patches(output):
    return [output.pooler_output, patches(output.last_hidden_state)]


def stacked(embeddings):
    return torch.stack(list(embeddings.named().values()), dim=1)


def check(expected, tmp_path, size=32):
    """./model gives these readouts, and the same ones after it is saved and loaded."""
    encoder = build_encoder(Recipe(backbone="model", image_size=size, train_blocks=0), size).eval()
    x = torch.randn(2, 3, size, size)
    ours = stacked(encoder.backbone(x))
    torch.testing.assert_close(ours, torch.stack(expected(x), dim=1), atol=1e-3, rtol=1e-3)
    assert not torch.allclose(ours[0], ours[1], atol=1e-2, rtol=1e-3)

    encoder.backbone.save(tmp_path / "saved")
    again = load_encoder(tmp_path / "saved", json.loads(json.dumps(encoder.description)))
    torch.testing.assert_close(stacked(again.backbone(x)), ours)  # rounding depends on how the file aligns the weights
    assert again.cache_key == encoder.cache_key


@pytest.mark.parametrize(
    ("family", "changes", "read"),
    [
        (family, changes, read)
        for families, changes, read in [
            ("vit vit_msn deit", {}, class_token_and_patches),
            ("dinov2 dinov2_with_registers dinov3_vit clip chinese_clip mlcd_vision_model", {}, pooled_and_patches),
            ("beit data2vec-vision", {"use_mean_pooling": True}, pooled),
            ("beit", {"use_mean_pooling": False}, pooled_and_patches),
            ("siglip aimv2_vision_model swin swinv2 donut-swin focalnet hiera levit", {}, pooled),
            ("convnext convnextv2 dinov3_convnext resnet regnet bit efficientnet", {}, pooled),
            ("mobilenet_v1 mobilenet_v2", {}, pooled),
            ("aimv2_vision_model", {"use_head": False}, mean_token),
            ("ijepa", {}, mean_token),
            ("pvt_v2 segformer", {}, averaged),
            ("pvt", {}, lambda output: output.last_hidden_state.unbind(1)),  # its last stage has one patch
        ]
        for family in families.split()
    ],
)
def test_a_transformers_model_gives_its_own_feature(family, changes, read, save_model, tmp_path):
    model = save_model(family, **changes)
    check(lambda x: read(model(pixel_values=x)), tmp_path)


@pytest.mark.parametrize(
    ("family", "has_them"),
    [
        *[(family, True) for family in ("deit", "dinov3_vit", "clip", "siglip", "vit_mae", "beit", "ijepa")],
        *[(family, False) for family in ("swin", "pvt", "levit", "convnext", REGISTERS)],
    ],
)
def test_middle_layers_are_read_where_they_all_hold_one_grid(family, has_them, save_model, tmp_path):
    save_model(family)
    recipe = Recipe(backbone="model", image_size=32, train_blocks=0, trial=True)
    encoder, x = build_encoder(recipe, 32).eval(), torch.randn(2, 3, 32, 32)
    found = encoder.backbone(x)
    assert (found.layout is not None) == has_them
    torch.testing.assert_close(found.h, HubBackbone("model", 32).eval()(x).h)
    encoder.backbone.save(tmp_path / "saved")
    again = load_encoder(tmp_path / "saved", json.loads(json.dumps(encoder.description)))
    torch.testing.assert_close(again.backbone(x).named(), found.named())


def test_a_masked_autoencoder_sees_every_patch(save_model, tmp_path):
    save_model("vit_mae")
    model = transformers.AutoModel.from_pretrained("model", mask_ratio=0.0)
    check(lambda x: class_token_and_patches(model(x)), tmp_path)


@pytest.mark.parametrize("family", [SWIN, SIGLIP, "convnext_atto", "resnet18", "regnetx_002", "test_efficientnet"])
def test_a_timm_model_gives_its_own_feature(family, save_model, tmp_path):
    model = save_model(family)
    check(lambda x: [model(x)], tmp_path)


@pytest.mark.parametrize(
    ("family", "prefix"), [(REGISTERS, 5), ("vit_small_patch16_dinov3", 5), ("deit_tiny_distilled_patch16_224", 2)]
)
def test_timms_prefix_tokens_are_not_patches(family, prefix, save_model, tmp_path):
    model = save_model(family)
    model.global_pool = "token"
    check(lambda x: [model(x), patches(model.forward_features(x))], tmp_path)
    assert HubBackbone("model", 32).prefix_tokens == prefix


@pytest.mark.parametrize("family", ["vit_small_patch14_dinov2", "vit_tiny_patch16_224"])
def test_a_timm_transformer_takes_another_size_than_its_own(family, save_model, tmp_path):
    model = save_model(family, img_size=64)
    model.set_input_size(img_size=(32, 32))
    check(lambda x: [model(x), patches(model.forward_features(x))], tmp_path)


@pytest.mark.parametrize(
    ("family", "cause"),
    [("siglip2_vision_model", "SigLIP2 NaFlex"), ("poolformer", '"poolformer"'), ("bert", '"bert"')],
)
def test_a_family_with_no_known_readout_is_refused_by_name(family, cause, save_model):
    save_model(family)
    with pytest.raises(InputError, match=cause):
        HubBackbone("model", 32)


def test_a_model_whose_final_norm_was_zeroed_is_refused(save_model):
    model = save_model("beit")
    for parameter in model.pooler.parameters():
        parameter.data.zero_()
    model.save_pretrained("model")
    with pytest.raises(InputError, match="all zero"):
        HubBackbone("model", 32)


def first_and_rest(hidden):
    return [hidden[:, 0], hidden[:, 1:].mean(1)]


@pytest.mark.parametrize(
    ("family", "read"),
    [
        *[(family, first_and_rest) for family in ("clip", "beit", "deit", "vit_mae", REGISTERS)],
        *[(family, lambda hidden: [hidden.mean(1)]) for family in ("siglip", "dinov3_convnext", SIGLIP)],
        *[(family, lambda hidden: [hidden.mean((2, 3))]) for family in ("convnext", "poolformer", SWIN)],
    ],
)
def test_a_run_that_recorded_no_readout_keeps_the_features_it_was_calibrated_on(family, read, save_model, tmp_path):
    model, x = save_model(family), torch.randn(2, 3, 32, 32)
    description = {"backbone": {"kind": "hub", "size": 32}, "decode_size": 32, "input_size": 32}
    encoder = load_encoder(tmp_path / "model", description | {"mean": [0.5] * 3, "std": [0.5] * 3})
    torch.manual_seed(1)  # for the patches that the masked autoencoder drops
    hidden = model.forward_features(x) if timm.is_model(family) else model(pixel_values=x).last_hidden_state
    torch.manual_seed(1)
    torch.testing.assert_close(stacked(encoder.backbone(x)), torch.stack(read(hidden), dim=1), atol=1e-3, rtol=1e-3)
    assert encoder.description["backbone"] == {"kind": "hub", "size": 32}


def test_a_run_is_read_by_the_rule_that_it_recorded(save_model, tmp_path):
    model, x = save_model("clip"), torch.randn(2, 3, 32, 32)
    description = HubBackbone("model", 32).description
    assert description["readout"] == {
        "feature": "pooled",
        "prefix_tokens": 1,
        "patch_mean": True,
        "middle_layers": False,
    }
    backbone = HubBackbone.load(tmp_path / "model", description | {"readout": {"feature": "mean"}})
    torch.testing.assert_close(backbone(x).h, model(x).last_hidden_state.mean(1), atol=1e-3, rtol=0)
