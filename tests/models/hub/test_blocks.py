import pytest

from apexctl.models.encoder import build_encoder
from apexctl.recipe import Recipe


@pytest.mark.parametrize(
    ("family", "count", "trained"),
    [
        ("resnet18", 1, ("layer4.",)),
        ("resnet18d", 2, ("layer3.", "layer4.")),
        ("regnetx_002", 1, ("s4.",)),
        ("convnext_atto", 1, ("stages.3.", "head.norm.")),
        ("test_efficientnet", 1, ("blocks.4.", "conv_head.", "bn2.")),
        ("vit_tiny_patch16_224", 1, ("blocks.1.", "norm.")),
        ("vit_tiny_patch16_224", 9, ("blocks.", "norm.")),
        ("convnext", 1, ("encoder.stages.1.", "layernorm.")),
        ("resnet", 1, ("encoder.stages.1.",)),
    ],
)
def test_only_the_last_stages_and_what_follows_them_train(family, count, trained, save_model):
    save_model(family)
    model = build_encoder(Recipe(backbone="model", image_size=32, train_blocks=count), 32).backbone.model
    parameters = dict(getattr(model, "timm_model", model).named_parameters())
    expected = {name for name in parameters if name.startswith(trained)}
    assert {name for name, parameter in parameters.items() if parameter.requires_grad} == expected != set()
