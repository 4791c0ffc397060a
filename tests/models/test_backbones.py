import pytest
import torch
import torchvision
import transformers
from safetensors.torch import save_file
from torch import nn

from apexctl.errors import InputError
from apexctl.models.encoder import build_encoder, load_encoder
from apexctl.models.hub import HubBackbone
from apexctl.recipe import Recipe

TOWER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}


@pytest.mark.parametrize("name", ["resnet18", "resnet34", "resnet50"])
def test_a_pretrained_resnet_computes_what_torchvisions_does(name):
    theirs, x = getattr(torchvision.models, name)().eval(), torch.randn(1, 3, 40, 40)
    save_file(theirs.state_dict(), "weights.safetensors")
    theirs.fc = nn.Identity()
    ours = build_encoder(Recipe(backbone=name, pretrained=True, weights="weights.safetensors"), 32).backbone.eval()
    torch.testing.assert_close(ours(x).h, theirs(x))


def test_frozen_stages_keep_their_batch_statistics():
    backbone = build_encoder(Recipe(backbone="resnet10", width=4, train_blocks=1), 32).backbone.train()
    backbone(torch.randn(4, 3, 32, 32))
    updated = {name.split(".")[0] for name, count in backbone.named_buffers() if "tracked" in name and count}
    assert updated == {name.split(".")[0] for name, p in backbone.named_parameters() if p.requires_grad} == {"layer4"}


def test_dinov2_gives_transformers_class_token_and_mean_patch(tiny_dino):
    x = torch.randn(2, 3, 64, 64)
    tokens = transformers.AutoModel.from_pretrained(tiny_dino)(x).last_hidden_state
    expected = {"h": tokens[:, 0], "patch_mean": tokens[:, 1:].mean(1)}
    torch.testing.assert_close(HubBackbone(str(tiny_dino), 64)(x).named(), expected, atol=1e-4, rtol=0)


def test_position_embeddings_shrink_without_aliasing(tiny_dino):
    model = transformers.AutoModel.from_pretrained(tiny_dino)
    model.embeddings.position_embeddings.data[0, 1:] = (torch.arange(64) % 8 == 0)[:, None]
    model.save_pretrained("striped")
    # A plain bicubic sample at 2 × 2 never touches the first of eight columns.
    assert HubBackbone("striped", 16).model.embeddings.position_embeddings[0, 1, 0] > 0.1


@pytest.mark.parametrize(
    "config",
    [
        transformers.ViTConfig(**TOWER, image_size=32, patch_size=8),
        transformers.CLIPConfig(text_config=TOWER, vision_config=TOWER | {"image_size": 32, "patch_size": 8}),
        transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8, 16], depths=[1, 1]),
    ],
    ids=lambda config: config.model_type,
)
def test_other_hub_models_load_reload_and_train(config, tmp_path):
    transformers.AutoModel.from_config(config).save_pretrained("model")
    encoder = build_encoder(Recipe(backbone="model", image_size=48, train_blocks=0), 48).eval()
    pixels = torch.randint(256, (2, 48, 48, 3), dtype=torch.uint8)
    encoder.backbone.save(tmp_path / "saved")
    again = load_encoder(tmp_path / "saved", encoder.description)
    assert encoder.embeddings(pixels).h.shape == (2, 16)
    assert torch.equal(again.embeddings(pixels).h, encoder.embeddings(pixels).h)
    assert again.cache_key == encoder.cache_key

    trainable = build_encoder(Recipe(backbone="model", image_size=48), 48)
    trainable(torch.rand(2, 3, 48, 48)).sum().backward()
    assert all((parameter.grad is not None) == parameter.requires_grad for parameter in trainable.parameters())


def test_an_unusable_model_or_size_is_refused(tiny_dino):
    with pytest.raises(InputError, match="give a local folder"):
        HubBackbone("nobody/nothing", 32)
    with pytest.raises(InputError, match="multiple of 8"):
        HubBackbone(str(tiny_dino), 30)
