"""DINOv2 as an ONNX graph whose linear layers multiply 8-bit integers, and whose later blocks merge like tokens.

The graph is written out by hand, in standard operators, because tracing the model would take longer than encoding a
small folder. Each layer's input is scaled by its own range, so the graph takes a batch one image at a time.
"""

from collections.abc import Callable

import numpy as np
import torch
from onnx import ModelProto, TensorProto, helper
from torch.nn.functional import interpolate

from apexctl.models.hub import HubBackbone
from apexctl.models.int8.blocks import as_floats, attend, mlp, patch_tokens
from apexctl.models.int8.builder import END, IR_VERSION, OPSET, Graph, in_floats, in_integers
from apexctl.models.middle_layers import EPSILON, cell_shares, cell_weights, middle_layers


def _merger(graph: Graph, x: str, prefix: int, patches: int, count: int) -> Callable[[str], str]:
    """Bolya et al., arXiv 2210.09461: the `count` odd patches that most resemble an even one are merged into it.

    It gives the function that adds up the rows of merged tokens, in any table with a row for each token.
    """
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

    return summed


def _tokens(graph: Graph, image: str, hub: HubBackbone, decode_size: int) -> str:
    """What `TorchEncoder.inputs` and the embeddings do. It is in the graph, so an export rounds as `predict` does."""
    size, embeddings = hub.description["size"], hub.model.embeddings
    x = as_floats(graph, image)
    if size != decode_size:
        # As two matrix products, which are many times faster than the runtime's own bicubic filter.
        stretch = interpolate(torch.eye(decode_size)[None, None], (decode_size, size), mode="bicubic")[0, 0]
        x = graph("Clip", graph("MatMul", stretch.T, graph("MatMul", x, stretch)), 0.0, 1.0)
    padded = graph("Pad", patch_tokens(graph, x, hub), [hub.prefix_tokens, 0, 0, 0])
    return graph("Add", padded, embeddings(torch.zeros(1, 3, size, size))[0])


def _embeddings(graph: Graph, hub: HubBackbone, decode_size: int) -> dict[str, str]:
    """Each embedding [D] of one `image`, by its name.

    A merged token keeps count of the patches that it stands for in `sizes`, and of where they lay in `shares`.
    """
    norm, blocks, prefix = hub.model.layernorm, hub.blocks(), hub.prefix_tokens
    patches = left = (hub.description["size"] // hub.model.config.patch_size) ** 2
    x, sizes = _tokens(graph, "image", hub, decode_size), graph("Identity", np.ones((prefix + patches, 1)))
    shares, grids = graph("Identity", np.pad(cell_shares(patches), ((prefix, 0), (0, 0)))), list[str]()
    middle = middle_layers(len(blocks)) if hub.readout.middle_layers else []
    # Early tokens all differ. From a third of the way on, many are alike, and up to two thirds of them are merged.
    count = patches // max(len(blocks), 12)
    for index, block in enumerate(blocks):
        x = attend(graph, x, block, hub.model.config.num_attention_heads, sizes)
        if count and 3 * index >= len(blocks):
            summed, left = _merger(graph, x, prefix, left, count), left - count
            total, sizes = summed(graph("Mul", x, sizes)), summed(sizes)
            x, shares = graph("Div", total, sizes), summed(shares) if len(grids) < len(middle) else shares
        # In integers, the first block's MLP alone would cause a quarter of the rounding error.
        x = mlp(graph, x, block, in_integers if index else in_floats)
        if index + 1 in middle:
            tokens = graph("LayerNormalization", x, np.ones(hub.dim), epsilon=EPSILON)
            grids.append(graph("MatMul", graph("Transpose", shares), tokens))
    x = graph("LayerNormalization", x, norm.weight.detach(), norm.bias.detach(), epsilon=norm.eps)
    total = graph("ReduceSum", graph("Slice", graph("Mul", x, sizes), [prefix], [END]), [0], keepdims=0)
    last = {"h": graph("Gather", x, 0), "patch_mean": graph("Div", total, float(patches))}
    return last | (_from_grids(graph, grids, hub.dim) if grids else {})


def _from_grids(graph: Graph, grids: list[str], dim: int) -> dict[str, str]:
    """The middle layers' embeddings, from each one's cells [CELLS, D]."""
    cells = graph("Mean", *grids)
    return {
        name: graph("ReduceSum", graph("Mul", cells, weights), [0], keepdims=0)
        for name, weights in cell_weights(dim).items()
    }


@torch.no_grad()
def int8_graph(hub: HubBackbone, decode_size: int) -> ModelProto:
    """From uint8 `pixels` [B, H, W, 3] to the embeddings [B, D] that `hub` gives, under their names."""
    graph, picture, value = Graph(), [decode_size, decode_size, 3], helper.make_tensor_value_info
    embeddings = _embeddings(graph, hub, decode_size)
    rows = [value(row, TensorProto.FLOAT, [hub.dim]) for row in embeddings.values()]
    body = helper.make_graph(
        graph.nodes, "one image", [value("image", TensorProto.UINT8, picture)], rows, graph.constants
    )
    scan = helper.make_node("Scan", ["pixels"], list(embeddings), body=body, num_scan_inputs=1)
    outputs = [value(name, TensorProto.FLOAT, ["batch", hub.dim]) for name in embeddings]
    whole = helper.make_graph([scan], "backbone", [value("pixels", TensorProto.UINT8, ["batch", *picture])], outputs)
    return helper.make_model(whole, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
