"""The fast path on a CPU."""

import copy
import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from support.images import picture, scene
from support.running import answer, cli
from torch.nn.functional import cosine_similarity

from apexctl import Detector
from apexctl.models import int8_graph
from apexctl.models.encoder import build_encoder
from apexctl.models.hub.normalisation import write_normalisation
from apexctl.models.int8 import blocks, builder
from apexctl.models.int8_encoder import in_int8
from apexctl.recipe import load_recipe


def pixels(size, count=5):
    return np.stack([scene(seed, (size, size)) for seed in range(count)])


def features(encoder, images):
    embeddings = encoder.encode(images).named()
    assert list(embeddings) == ["h", "patch_mean", "texture", "centre", "layout"]
    return torch.from_numpy(np.stack(list(embeddings.values()), axis=1))


def both(listener, backbone, native=32, **settings):
    recipe = load_recipe("frozen", {"backbone": str(backbone), "image_size": 32} | settings)
    plain = build_encoder(recipe, native).eval()
    return plain, in_int8(plain, recipe, listener)


def without_rounding(monkeypatch):
    for module in (blocks, int8_graph):
        monkeypatch.setattr(module, "in_integers", builder.in_floats)


def saved_dino(folder, family="Dinov2", **settings):
    """With gains and biases that are not 1 and 0, so that none can be left out unseen."""
    import transformers

    sizes = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2, "patch_size": 8, "image_size": 64}
    model = getattr(transformers, f"{family}Model")(getattr(transformers, f"{family}Config")(**sizes, **settings))
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    model.save_pretrained(folder)
    write_normalisation(Path(folder), (0.4, 0.5, 0.6), (0.2, 0.3, 0.25))
    return folder


@pytest.mark.parametrize(("family", "native"), [("Dinov2", 24), ("Dinov2WithRegisters", 13)])
def test_but_for_rounding_the_graph_is_the_model(listener, monkeypatch, family, native):
    """Nine patches are too few to merge."""
    backbone, images = saved_dino("model", family), pixels(native)
    plain, rounded = both(listener, backbone, native, image_size=24)
    assert 0.99 < cosine_similarity(features(rounded, images), features(plain, images), dim=2).min() < 1 - 1e-6
    without_rounding(monkeypatch)
    exact = both(listener, backbone, native, image_size=24)[1]
    assert exact is not plain and hasattr(exact, "graph")
    torch.testing.assert_close(features(exact, images), features(plain, images), atol=1e-4, rtol=1e-4)


def test_merging_equal_tokens_changes_nothing(listener, monkeypatch):
    """Without positions, equal patches stay equal tokens, so the merged ones must count as many, and where they lay."""
    without_rounding(monkeypatch)
    recipe = load_recipe("frozen", {"backbone": saved_dino("model"), "image_size": 64})
    plain, images = build_encoder(recipe, 64).eval(), pixels(64)
    plain.backbone.model.embeddings.position_embeddings.zero_()
    images[:, 32:] = 90
    merged = in_int8(plain, recipe, listener)
    assert b"TopK" in merged.graph
    torch.testing.assert_close(features(merged, images), features(plain, images), atol=1e-4, rtol=1e-4)


def test_features_do_not_depend_on_the_batch_or_a_copy(listener, tiny_dino):
    fast, images = both(listener, tiny_dino)[1], pixels(32)
    images[0] = 255  # a range of its own, which a scale shared by the batch would pass on
    alone = torch.cat([features(fast, image[None]) for image in images])
    assert torch.equal(features(copy.deepcopy(fast), images), alone)


def test_the_cache_tells_the_two_ways_apart_and_knows_each_again(listener, tiny_dino):
    first, second = ([encoder.cache_key for encoder in both(listener, tiny_dino)] for _ in range(2))
    assert first == second
    assert first[0] != first[1]


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({"backbone": "resnet10", "pretrained": False}, "Only DINOv2"),
        ({"objective": "cross-entropy"}, "cross-entropy objective"),
        ({"objective": "csi"}, "csi objective"),
    ],
)
def test_what_it_cannot_take_falls_back_with_a_note(listener, tiny_dino, settings, note):
    plain, chosen = both(listener, **{"backbone": tiny_dino} | settings)
    assert chosen is plain
    assert note in listener.notes[0]


def test_a_model_that_rounding_would_ruin_falls_back(listener, tiny_dino, monkeypatch):
    monkeypatch.setattr(builder, "_LARGEST_WEIGHT", 0.51)
    plain, chosen = both(listener, tiny_dino)
    assert chosen is plain
    assert "too far off" in listener.notes[0]


@pytest.mark.parametrize(("flags", "kind"), [((), "int8"), (("--set", "int8=false"), "hub")])
def test_a_run_records_its_way_and_exports_it(photos, frozen, flags, kind):
    cli("train", "--dataset", photos, "--recipe", frozen, "--set", "image_size=48", *flags)
    assert json.loads(Path("apex-run/run.json").read_text())["encoder"]["backbone"]["kind"] == kind
    images = np.stack([picture(pattern, 77) for pattern in range(4)])
    (scores,) = onnxruntime.InferenceSession(answer("export")["output"]).run(["score"], {"pixels": images})
    assert scores == pytest.approx([Detector.load()(image)[0].score for image in images], rel=1e-4)
