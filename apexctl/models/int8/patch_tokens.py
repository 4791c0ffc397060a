"""DINOv2's first layers in 8-bit integers, as a graph from an image of any shape to the tokens of its patches."""

import math

import numpy as np
import torch
from onnx import GraphProto, ModelProto, TensorProto, helper

from apexctl.models.int8.blocks import as_floats, attend, mlp, patch_tokens
from apexctl.models.int8.builder import END, IR_VERSION, OPSET, Graph, in_floats, in_integers
from apexctl.models.patch_backbone import PatchBackbone


def _stretch(graph: Graph, old: str | list[int], new: str, antialias: bool = False) -> str:
    """The matrix [new, old] of torch's bicubic filter. A product with it is many times faster than `Resize`."""
    square = graph("EyeLike", graph("ConstantOfShape", graph("Concat", old, old, axis=0)))
    smoothing = {"antialias": 1, "cubic_coeff_a": -0.5, "exclude_outside": 1} if antialias else {}
    return graph("Resize", square, "", "", graph("Concat", new, old, axis=0), mode="cubic", **smoothing)


def _embedded(graph: Graph, backbone: PatchBackbone, cell: int, sides: list[str], cells: list[str]) -> str:
    """The tokens [T, D] before the first block, for an image of so many `cells` down and across."""
    hub, x = backbone.hub, as_floats(graph, "image")
    if cell != backbone.patch:
        down, across = (
            _stretch(graph, side, graph("Mul", count, backbone.patch)) for side, count in zip(sides, cells, strict=True)
        )
        x = graph("Clip", graph("MatMul", down, graph("MatMul", x, graph("Transpose", across))), 0.0, 1.0)
    embeddings = hub.model.embeddings
    learnt, has_registers = embeddings.position_embeddings[0, 1:].detach(), hub.prefix_tokens > 1
    side = math.isqrt(len(learnt))
    down, across = (_stretch(graph, [side], count, antialias=has_registers) for count in cells)
    by_row = graph("Reshape", graph("MatMul", down, learnt.reshape(side, -1)), [-1, side, hub.dim])
    positions = graph("Reshape", graph("MatMul", across, by_row), [-1, hub.dim])
    patches = graph("Add", patch_tokens(graph, x, hub), embeddings.patch_embeddings.projection.bias.detach())
    prefix = embeddings(torch.zeros(1, 3, backbone.patch, backbone.patch))[0, : hub.prefix_tokens]
    return graph("Concat", prefix, graph("Add", patches, positions), axis=0)


def _one_image(backbone: PatchBackbone, cell: int) -> GraphProto:
    graph, hub, layers = Graph(), backbone.hub, {}
    sides = [graph("Shape", "image", start=axis, end=axis + 1) for axis in range(2)]
    cells = [graph("Div", side, cell) for side in sides]
    x = _embedded(graph, backbone, cell, sides, cells)
    for number, block in enumerate(hub.model.encoder.layer, start=1):
        x = attend(graph, x, block, hub.model.config.num_attention_heads)
        # In integers, the first block's MLP alone would cause a quarter of the rounding error.
        x = mlp(graph, x, block, in_integers if number > 1 else in_floats)
        if any(number in depth for depth in backbone.depths):
            layers[number] = graph(
                "LayerNormalization", graph("Slice", x, [hub.prefix_tokens], [END]), np.ones(hub.dim)
            )
    means = [graph("Mean", *(layers[number] for number in depth)) for depth in backbone.depths]
    shape = graph("Concat", [len(means)], *cells, [hub.dim], axis=0)
    outputs: dict[str, list[int | str]] = {
        graph("ReduceMean", means[-1], [0], keepdims=0): [hub.dim],
        graph("Reshape", graph("Concat", *means, axis=0), shape): [len(means), "rows", "columns", hub.dim],
    }
    return helper.make_graph(
        graph.nodes,
        "tokens of one image",
        [helper.make_tensor_value_info("image", TensorProto.UINT8, ["height", "width", 3])],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in outputs.items()],
        graph.constants,
    )


@torch.no_grad()
def tokens_graph(backbone: PatchBackbone, cell: int) -> ModelProto:
    """From uint8 `pixels` [B, H, W, 3], in whole squares of `cell`, to `h` and `tokens`."""
    shapes: dict[str, list[int | str]] = {
        "h": [backbone.dim],
        "tokens": [len(backbone.depths), "rows", "columns", backbone.dim],
    }
    graph = helper.make_graph(
        [helper.make_node("Scan", ["pixels"], list(shapes), body=_one_image(backbone, cell), num_scan_inputs=1)],
        "patches",
        [helper.make_tensor_value_info("pixels", TensorProto.UINT8, ["batch", "height", "width", 3])],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *shape]) for name, shape in shapes.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
