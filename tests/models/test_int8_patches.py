"""The defects recipe's graph against its model in torch."""

import numpy as np
import pytest
import torch
from support.images import part

from apexctl.method.patches.prototypes import fit_patch_prototypes
from apexctl.models.encoder import build_encoder
from apexctl.models.int8 import blocks, builder, patch_tokens
from apexctl.models.patch_encoder import tokens_in_int8, with_prototypes
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe
from apexctl.runtime.graphs import GraphEncoder


@pytest.mark.parametrize("native_size", [96, 48], ids=["at its own size", "enlarged in the graph"])
def test_without_rounding_the_graph_gives_the_models_heat_in_every_shape(tiny_dino, monkeypatch, native_size):
    settings = {"backbone": str(tiny_dino), "image_size": 96, "patch_layers": [[1], [1, 2]]}
    plain = build_encoder(load_recipe("defects", settings), native_size).eval()
    for name, parameter in plain.named_parameters():
        if name.endswith("bias"):  # a new model's are all zero
            parameter.copy_(torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0)) / 4)
    for module in (blocks, patch_tokens):
        monkeypatch.setattr(module, "in_integers", builder.in_floats)
    fast = tokens_in_int8(plain, SILENT)
    assert isinstance(fast, GraphEncoder)

    good = torch.from_numpy(plain.encode(np.stack([plain.decoder.pixels(part(index)) for index in range(6)])).tokens)
    prototypes = [fit_patch_prototypes(depth.flatten(0, 2), seed=0).prototypes for depth in good.unbind(1)]
    fast, plain = with_prototypes(fast, prototypes), with_prototypes(plain, prototypes)
    for shape in [(128, 64), (40, 200)]:
        pixels = np.stack([plain.decoder.pixels(part(index, shape, mark=(5, 5, 20, 20))) for index in (8, 9)])
        found = fast.encode(pixels).named()
        for name, expected in plain.encode(pixels).named().items():
            np.testing.assert_allclose(found[name], expected, rtol=5e-3, atol=1e-3, err_msg=name)
