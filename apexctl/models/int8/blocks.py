"""A DINOv2's layers, for one image of any shape. `x` names its tokens [T, D], however many they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from onnx import TensorProto
from torch import Tensor, nn

from apexctl.models.hub import HubBackbone
from apexctl.models.int8.builder import Graph, Linear, in_integers


def as_floats(graph: Graph, image: str) -> str:
    """A batch of one [1, 3, H, W] in [0, 1], for uint8 pixels [H, W, 3]."""
    x = graph("Transpose", graph("Cast", image, to=TensorProto.FLOAT), perm=[2, 0, 1])
    return graph("Unsqueeze", graph("Div", x, 255.0), [0])


def patch_tokens(graph: Graph, floats: str, hub: HubBackbone) -> str:
    """The patches' tokens [P, D] row by row, before their positions are added."""
    x = graph("Div", graph("Sub", floats, np.reshape(hub.mean, (3, 1, 1))), np.reshape(hub.std, (3, 1, 1)))
    projection = hub.model.embeddings.patch_embeddings.projection
    patches = graph("Reshape", graph("Conv", x, projection.weight.detach(), strides=projection.stride), [hub.dim, -1])
    return graph("Transpose", patches)


def _layers(module: nn.Module) -> list[nn.Linear]:
    """transformers renames them between its versions, but keeps their order."""
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)]


def _affine(layers: Sequence[nn.Linear]) -> tuple[Tensor, Tensor]:
    """The weight and bias of layers side by side, in float64 so that every machine rounds them alike."""
    biases = [torch.zeros(layer.out_features) if layer.bias is None else layer.bias.detach() for layer in layers]
    return torch.cat([layer.weight.detach() for layer in layers]).double(), torch.cat(biases).double()


def _after_norm(graph: Graph, x: str, norm: nn.LayerNorm, layers: Sequence[nn.Linear], linear: Linear) -> str:
    """The norm's gains and the weights share their spread evenly, as in SmoothQuant (arXiv 2211.10438)."""
    (weight, bias), gain = _affine(layers), norm.weight.double()
    share = (gain.abs().clamp(min=1e-6) / weight.abs().amax(dim=0).clamp(min=1e-6)).sqrt()
    x = graph("LayerNormalization", x, gain / share, epsilon=norm.eps)
    return linear(graph, x, weight * share, bias + weight @ norm.bias.double())


def _added(graph: Graph, stream: str, x: str, layer: nn.Linear, layer_scale: Any, linear: Linear) -> str:
    (weight, bias), scale = _affine([layer]), layer_scale.lambda1.double()
    return graph("Add", stream, linear(graph, x, weight * scale[:, None], bias * scale))


def attend(graph: Graph, x: str, block: Any, heads: int, sizes: str | None = None) -> str:
    """The tokens after a block's attention. A merged one draws as much as the `sizes` [T, 1] patches it stands for."""
    *projections, out = _layers(block.attention)
    width = out.in_features // heads
    mixed = graph("Reshape", _after_norm(graph, x, block.norm1, projections, in_integers), [-1, 3 * heads, width])
    query, key, value = graph.outputs(3, "Split", graph("Transpose", mixed, perm=[1, 0, 2]), axis=0, num_outputs=3)
    logits = graph("Mul", graph("MatMul", query, graph("Transpose", key, perm=[0, 2, 1])), width**-0.5)
    if sizes is not None:
        logits = graph("Add", logits, graph("Log", graph("Reshape", sizes, [-1])))
    weights = graph("Softmax", logits)
    by_head = graph("Transpose", graph("MatMul", weights, value), perm=[1, 0, 2])
    attended = graph("Reshape", by_head, [-1, heads * width])
    return _added(graph, x, attended, out, block.layer_scale1, in_integers)


def mlp(graph: Graph, x: str, block: Any, linear: Linear) -> str:
    """The tokens after a block's MLP."""
    up, down = _layers(block.mlp)
    hidden = graph("Gelu", _after_norm(graph, x, block.norm2, [up], linear))
    return _added(graph, x, hidden, down, block.layer_scale2, linear)
