"""DINOv2 as an ONNX graph whose linear layers multiply 8-bit integers, and whose later blocks merge like tokens.

The graph is written out by hand, in standard operators, because tracing the model would take longer than encoding a
small folder. Each layer's input is scaled by its own range, so the graph takes a batch one image at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor, nn
from torch.nn.functional import interpolate

from apexctl.models.hub import HubBackbone

OPSET, IR_VERSION = 20, 10
# Weights keep seven bits. With eight, AVX2 saturates in its sums of two products, and CPUs would disagree.
_LARGEST_WEIGHT = 63
_END = 2**31 - 1


class _Graph:
    """Collects nodes. An input is the name of an earlier output, or a constant."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def outputs(self, count: int, operator: str, *inputs: Any, **attributes: Any) -> list[str]:
        names = [f"{operator}_{len(self.nodes)}_{index}" for index in range(count)]
        self.nodes.append(helper.make_node(operator, list(map(self._name, inputs)), names, **attributes))
        return names

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        return self.outputs(1, operator, *inputs, **attributes)[0]

    def _name(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name


Linear = Callable[[_Graph, str, Tensor, Tensor], str]


def _layers(module: nn.Module) -> list[nn.Linear]:
    """transformers renames them between its versions, but keeps their order."""
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)]


def _affine(layers: Sequence[nn.Linear]) -> tuple[Tensor, Tensor]:
    """The weight and bias of layers side by side, in float64 so that every machine rounds them alike."""
    biases = [torch.zeros(layer.out_features) if layer.bias is None else layer.bias.detach() for layer in layers]
    return torch.cat([layer.weight.detach() for layer in layers]).double(), torch.cat(biases).double()


def _in_floats(graph: _Graph, x: str, weight: Tensor, bias: Tensor) -> str:
    return graph("Add", graph("MatMul", x, weight.T), bias)


def _in_integers(graph: _Graph, x: str, weight: Tensor, bias: Tensor) -> str:
    step = weight.abs().amax(dim=1).clamp(min=1e-20) / _LARGEST_WEIGHT
    levels, scale, zero = graph.outputs(3, "DynamicQuantizeLinear", x)
    integers = (weight.T / step).round().to(torch.int8)
    product = graph("MatMulInteger", levels, integers, zero, np.zeros(len(step), np.int8))
    return graph("Add", graph("Mul", graph("Cast", product, to=TensorProto.FLOAT), graph("Mul", scale, step)), bias)


def _after_norm(graph: _Graph, x: str, norm: nn.LayerNorm, layers: Sequence[nn.Linear], linear: Linear) -> str:
    """The norm's gains and the weights share their spread evenly, as in SmoothQuant (arXiv 2211.10438)."""
    (weight, bias), gain = _affine(layers), norm.weight.double()
    share = (gain.abs().clamp(min=1e-6) / weight.abs().amax(dim=0).clamp(min=1e-6)).sqrt()
    x = graph("LayerNormalization", x, gain / share, epsilon=norm.eps)
    return linear(graph, x, weight * share, bias + weight @ norm.bias.double())


def _added(graph: _Graph, stream: str, x: str, layer: nn.Linear, layer_scale: Any, linear: Linear) -> str:
    (weight, bias), scale = _affine([layer]), layer_scale.lambda1.double()
    return graph("Add", stream, linear(graph, x, weight * scale[:, None], bias * scale))


def _attend(graph: _Graph, x: str, sizes: str, block: Any, heads: int) -> str:
    """A merged token draws as much attention as the `sizes` [T, 1] patches that it stands for."""
    *projections, out = _layers(block.attention)
    width = out.in_features // heads
    mixed = graph("Reshape", _after_norm(graph, x, block.norm1, projections, _in_integers), [-1, 3 * heads, width])
    query, key, value = graph.outputs(3, "Split", graph("Transpose", mixed, perm=[1, 0, 2]), axis=0, num_outputs=3)
    logits = graph("Mul", graph("MatMul", query, graph("Transpose", key, perm=[0, 2, 1])), width**-0.5)
    weights = graph("Softmax", graph("Add", logits, graph("Log", graph("Reshape", sizes, [-1]))))
    by_head = graph("Transpose", graph("MatMul", weights, value), perm=[1, 0, 2])
    attended = graph("Reshape", by_head, [-1, heads * width])
    return _added(graph, x, attended, out, block.layer_scale1, _in_integers)


def _mlp(graph: _Graph, x: str, block: Any, linear: Linear) -> str:
    up, down = _layers(block.mlp)
    hidden = graph("Gelu", _after_norm(graph, x, block.norm2, [up], linear))
    return _added(graph, x, hidden, down, block.layer_scale2, linear)


def _merge(graph: _Graph, x: str, sizes: str, prefix: int, patches: int, count: int) -> tuple[str, str]:
    """Bolya et al., arXiv 2210.09461: the `count` odd patches that most resemble an even one are averaged into it."""
    places, unit = np.arange(prefix + patches), graph("LpNormalization", x)
    odd, even = places[prefix::2], places[prefix + 1 :: 2]
    cosine = graph("MatMul", graph("Gather", unit, odd), graph("Transpose", graph("Gather", unit, even)))
    chosen = graph.outputs(2, "TopK", graph("ReduceMax", cosine, [1], keepdims=0), [count])[1]
    partners = graph("Gather", even, graph("Gather", graph("ArgMax", cosine, axis=1, keepdims=0), chosen))
    into = graph("Cast", graph("Equal", places[:, None], partners), to=TensorProto.FLOAT)
    # The rest keep their order, so that neighbours in the picture still fall on different sides.
    merged = graph("Gather", odd, chosen)
    last = graph("ScatterElements", places, merged, np.full(count, _END))
    kept = graph.outputs(2, "TopK", last, [len(places) - count], largest=0)[1]

    def summed(rows: str) -> str:
        return graph("Gather", graph("Add", rows, graph("MatMul", into, graph("Gather", rows, merged))), kept)

    total, sizes = summed(graph("Mul", x, sizes)), summed(sizes)
    return graph("Div", total, sizes), sizes


def _tokens(graph: _Graph, image: str, hub: HubBackbone, decode_size: int) -> str:
    """What `Encoder.inputs` and the embeddings do. It is in the graph so that an export rounds as `predict` does."""
    size, embeddings = hub.description["size"], hub.model.embeddings
    x = graph("Transpose", graph("Cast", image, to=TensorProto.FLOAT), perm=[2, 0, 1])
    x = graph("Unsqueeze", graph("Div", x, 255.0), [0])
    if size != decode_size:
        # As two matrix products, which are many times faster than the runtime's own bicubic filter.
        stretch = interpolate(torch.eye(decode_size)[None, None], (decode_size, size), mode="bicubic")[0, 0]
        x = graph("Clip", graph("MatMul", stretch.T, graph("MatMul", x, stretch)), 0.0, 1.0)
    x = graph("Div", graph("Sub", x, np.reshape(hub.mean, (3, 1, 1))), np.reshape(hub.std, (3, 1, 1)))
    projection = embeddings.patch_embeddings.projection
    patches = graph("Reshape", graph("Conv", x, projection.weight.detach(), strides=projection.stride), [hub.dim, -1])
    padded = graph("Pad", graph("Transpose", patches), [hub.prefix_tokens, 0, 0, 0])
    return graph("Add", padded, embeddings(torch.zeros(1, 3, size, size))[0])


def _one_image(hub: HubBackbone, decode_size: int) -> GraphProto:
    graph, norm, blocks, prefix = _Graph(), hub.model.layernorm, hub.blocks(), hub.prefix_tokens
    patches = left = (hub.description["size"] // hub.model.config.patch_size) ** 2
    x, sizes = _tokens(graph, "image", hub, decode_size), graph("Identity", np.ones((prefix + patches, 1)))
    # Early tokens all differ. From a third of the way on, many are alike, and up to two thirds of them are merged.
    count = patches // max(len(blocks), 12)
    for index, block in enumerate(blocks):
        x = _attend(graph, x, sizes, block, hub.model.config.num_attention_heads)
        if count and 3 * index >= len(blocks):
            (x, sizes), left = _merge(graph, x, sizes, prefix, left, count), left - count
        # In integers, the first block's MLP alone would cause a quarter of the rounding error.
        x = _mlp(graph, x, block, _in_integers if index else _in_floats)
    x = graph("LayerNormalization", x, norm.weight.detach(), norm.bias.detach(), epsilon=norm.eps)
    total = graph("ReduceSum", graph("Slice", graph("Mul", x, sizes), [prefix], [_END]), [0])
    readouts = graph("Concat", graph("Slice", x, [0], [1]), graph("Div", total, float(patches)), axis=0)
    image = helper.make_tensor_value_info("image", TensorProto.UINT8, [decode_size, decode_size, 3])
    output = helper.make_tensor_value_info(readouts, TensorProto.FLOAT, [2, hub.dim])
    return helper.make_graph(graph.nodes, "one image", [image], [output], graph.constants)


@torch.no_grad()
def int8_graph(hub: HubBackbone, decode_size: int) -> ModelProto:
    """From uint8 `pixels` [B, H, W, 3] to `readouts` [B, 2, D]."""
    scan = helper.make_node("Scan", ["pixels"], ["readouts"], body=_one_image(hub, decode_size), num_scan_inputs=1)
    pixels = helper.make_tensor_value_info("pixels", TensorProto.UINT8, ["batch", decode_size, decode_size, 3])
    readouts = helper.make_tensor_value_info("readouts", TensorProto.FLOAT, ["batch", 2, hub.dim])
    graph = helper.make_graph([scan], "backbone", [pixels], [readouts])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
