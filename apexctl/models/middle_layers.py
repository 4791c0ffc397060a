"""What a transformer's middle layers show. The last layer says what a thing is, and has forgotten much of its look.

Their patch tokens are averaged in a grid of three by three cells, and each embedding is a weighted sum of the cells.
A run's scores depend on every number here.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import layer_norm

ACROSS = 3
CELLS = ACROSS**2
EPSILON = 1e-6


def middle_layers(depth: int) -> list[int]:
    """The layers, counted from 1, that lie a third, half and two thirds of the way through."""
    return sorted({max(1, depth * sixths // 6) for sixths in (2, 3, 4)})


def cell_shares(patches: int) -> NDArray[np.float64]:
    """How much of each cell [patches, CELLS] each patch of a square picture covers."""
    across = math.isqrt(patches)
    strips, shares = np.arange(across * ACROSS), np.zeros((across, ACROSS))
    np.add.at(shares, (strips // ACROSS, strips // across), 1 / across)
    return np.kron(shares, shares).astype(np.float64)


def cell_weights(dim: int) -> dict[str, NDArray[np.float64]]:
    """For each embedding, by its name, what each cell adds to each entry [CELLS, dim].

    `layout` takes each entry from one cell, in turn. That tells nearly as much as all nine cells side by side.
    """
    one_cell = np.eye(CELLS)
    return {
        "texture": np.full((CELLS, dim), 1 / CELLS),
        "centre": one_cell[:, np.full(dim, CELLS // 2)],
        "layout": one_cell[:, np.arange(dim) % CELLS],
    }


def middle_embeddings(hidden_states: Sequence[Tensor], prefix_tokens: int) -> dict[str, Tensor]:
    """Each embedding [B, D] by its name, from the tokens [B, T, D] that enter the first layer and leave each one."""
    layers = [hidden_states[number][:, prefix_tokens:] for number in middle_layers(len(hidden_states) - 1)]
    _, patches, dim = layers[0].shape
    tokens = torch.stack([layer_norm(layer, [dim], eps=EPSILON) for layer in layers]).mean(dim=0)
    cells = tokens.new_tensor(cell_shares(patches).T) @ tokens
    return {name: (cells * cells.new_tensor(weights)).sum(dim=1) for name, weights in cell_weights(dim).items()}
