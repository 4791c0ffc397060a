"""DINOv2 as an ONNX graph whose linear layers multiply 8-bit integers, and whose later blocks merge like tokens.

The graph is written out by hand, in standard operators, because tracing the model would take longer than encoding a
small folder. Each layer's input is scaled by its own range, so the graph takes a batch one image at a time.
"""

import numpy as np
import torch
from onnx import GraphProto, ModelProto, TensorProto, helper
from torch.nn.functional import interpolate

from apexctl.models.hub import HubBackbone
from apexctl.models.int8.blocks import as_floats, attend, mlp, patch_tokens
from apexctl.models.int8.builder import END, IR_VERSION, OPSET, Graph, in_floats, in_integers


def _merge(graph: Graph, x: str, sizes: str, prefix: int, patches: int, count: int) -> tuple[str, str]:
    """Bolya et al., arXiv 2210.09461: the `count` odd patches that most resemble an even one are averaged into it."""
    places, unit = np.arange(prefix + patches), graph("LpNormalization", x)
    odd, even = places[prefix::2], places[prefix + 1 :: 2]
    cosine = graph("MatMul", graph("Gather", unit, odd), graph("Transpose", graph("Gather", unit, even)))
    chosen = graph.outputs(2, "TopK", graph("ReduceMax", cosine, [1], keepdims=0), [count])[1]
    partners = graph("Gather", even, graph("Gather", graph("ArgMax", cosine, axis=1, keepdims=0), chosen))
    into = graph("Cast", graph("Equal", places[:, None], partners), to=TensorProto.FLOAT)
    # The rest keep their order, so that neighbours in the picture still fall on different sides.
    merged = graph("Gather", odd, chosen)
    last = graph("ScatterElements", places, merged, np.full(count, END))
    kept = graph.outputs(2, "TopK", last, [len(places) - count], largest=0)[1]

    def summed(rows: str) -> str:
        return graph("Gather", graph("Add", rows, graph("MatMul", into, graph("Gather", rows, merged))), kept)

    total, sizes = summed(graph("Mul", x, sizes)), summed(sizes)
    return graph("Div", total, sizes), sizes


def _tokens(graph: Graph, image: str, hub: HubBackbone, decode_size: int) -> str:
    """What `Encoder.inputs` and the embeddings do. It is in the graph so that an export rounds as `predict` does."""
    size, embeddings = hub.description["size"], hub.model.embeddings
    x = as_floats(graph, image)
    if size != decode_size:
        # As two matrix products, which are many times faster than the runtime's own bicubic filter.
        stretch = interpolate(torch.eye(decode_size)[None, None], (decode_size, size), mode="bicubic")[0, 0]
        x = graph("Clip", graph("MatMul", stretch.T, graph("MatMul", x, stretch)), 0.0, 1.0)
    padded = graph("Pad", patch_tokens(graph, x, hub), [hub.prefix_tokens, 0, 0, 0])
    return graph("Add", padded, embeddings(torch.zeros(1, 3, size, size))[0])


def _one_image(hub: HubBackbone, decode_size: int) -> GraphProto:
    graph, norm, blocks, prefix = Graph(), hub.model.layernorm, hub.blocks(), hub.prefix_tokens
    patches = left = (hub.description["size"] // hub.model.config.patch_size) ** 2
    x, sizes = _tokens(graph, "image", hub, decode_size), graph("Identity", np.ones((prefix + patches, 1)))
    # Early tokens all differ. From a third of the way on, many are alike, and up to two thirds of them are merged.
    count = patches // max(len(blocks), 12)
    for index, block in enumerate(blocks):
        x = attend(graph, x, block, hub.model.config.num_attention_heads, sizes)
        if count and 3 * index >= len(blocks):
            (x, sizes), left = _merge(graph, x, sizes, prefix, left, count), left - count
        # In integers, the first block's MLP alone would cause a quarter of the rounding error.
        x = mlp(graph, x, block, in_integers if index else in_floats)
    x = graph("LayerNormalization", x, norm.weight.detach(), norm.bias.detach(), epsilon=norm.eps)
    total = graph("ReduceSum", graph("Slice", graph("Mul", x, sizes), [prefix], [END]), [0])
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
