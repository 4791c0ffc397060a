import json
from pathlib import Path

import pytest
import torch
import transformers
from PIL import Image

from apexctl.errors import InputError
from apexctl.models.encoder import build_encoder, pretrained_encoder
from apexctl.recipe import Recipe


def build(listener, backbone="model", **settings):
    return build_encoder(Recipe(backbone=backbone, image_size=32, train_blocks=0, **settings), 32, reporter=listener)


def constants(encoder):
    return encoder.description["mean"], encoder.description["std"]


@pytest.mark.parametrize(
    ("kind", "settings"), [("Siglip", {}), ("CLIP", {}), ("CLIP", {"do_normalize": False}), ("EfficientNet", {})]
)
def test_pixels_are_normalised_as_the_models_processor_does(kind, settings, save_model, listener):
    save_model("vit")
    processor = getattr(transformers, f"{kind}ImageProcessor")(**settings)
    processor.save_pretrained("model")
    theirs = processor(Image.new("RGB", (32, 32), (51, 102, 204)), return_tensors="pt").pixel_values[0, :, 9, 9]
    ours = build(listener).preprocess(torch.tensor([0.2, 0.4, 0.8]).view(1, 3, 1, 1))
    torch.testing.assert_close(ours.flatten(), theirs)
    assert not listener.warnings


@pytest.mark.parametrize(
    "settings",
    [
        {"image_processor_type": "SiglipImageProcessor"},
        {"image_processor_type": "Unheard", "image_mean": 0.5, "image_std": [0.5]},
    ],
)
def test_a_processors_defaults_and_an_unknown_processors_values_count(settings, save_model, listener):
    save_model("vit")
    Path("model/preprocessor_config.json").write_text(json.dumps(settings))
    assert constants(build(listener)) == ([0.5] * 3, [0.5] * 3)
    assert not listener.warnings


def test_values_that_are_not_one_for_each_channel_are_refused(save_model, listener):
    save_model("vit")
    Path("model/preprocessor_config.json").write_text('{"image_mean": [0.5, 0.5], "image_std": 1}')
    with pytest.raises(InputError, match="three numbers"):
        build(listener)


def test_a_timm_model_states_its_own(save_model, listener):
    save_model("resnet18")
    assert constants(build(listener)) == ([0.1, 0.2, 0.3], [0.4, 0.5, 0.6])
    assert not listener.warnings


def test_a_fall_back_is_reported_unless_the_recipe_sets_both(save_model, listener):
    save_model("siglip")
    build(listener, mean=(0.5,) * 3, std=(0.5,) * 3)
    assert not listener.warnings
    build(listener, mean=(0.5,) * 3)
    pretrained_encoder("model", 32, 32, reporter=listener)
    half_set, for_k = listener.warnings
    assert "mean [0.5, 0.5, 0.5] and std [0.229, 0.224, 0.225]" in half_set
    assert "Set mean and std" in half_set
    assert "mean [0.485, 0.456, 0.406]" in for_k


@pytest.mark.parametrize("family", ["siglip", "resnet18"])
def test_a_runs_backbone_folder_brings_the_values_it_was_trained_with(family, save_model, listener, tmp_path):
    save_model(family)
    build(listener, mean=(0.3, 0.2, 0.1), std=(0.7, 0.8, 0.9)).backbone.save(tmp_path / "backbone")
    assert constants(build(listener, "backbone")) == ([0.3, 0.2, 0.1], [0.7, 0.8, 0.9])
    assert not listener.warnings
