"""Texture, centre and layout."""

import pytest
import torch
from torch.nn.functional import avg_pool2d, layer_norm

from apexctl.models.middle_layers import middle_embeddings


@pytest.mark.parametrize("across", [1, 3, 4, 16])
def test_they_are_means_over_ninths_of_layers_four_six_and_eight(across):
    prefix, dim = 5, 20
    layers = list(torch.randn(13, 2, prefix + across**2, dim, generator=torch.Generator().manual_seed(0)))
    tokens = sum(layer_norm(layers[number][:, prefix:], [dim]) for number in (4, 6, 8)) / 3
    grid = tokens.mT.unflatten(2, (across, across))
    ninths = avg_pool2d(grid.repeat_interleave(3, dim=2).repeat_interleave(3, dim=3), across)
    layout = torch.stack([ninths[:, entry, entry % 9 // 3, entry % 3] for entry in range(dim)], dim=1)
    expected = {"texture": tokens.mean(dim=1), "centre": ninths[:, :, 1, 1], "layout": layout}
    torch.testing.assert_close(middle_embeddings(layers, prefix), expected, atol=1e-4, rtol=0)
