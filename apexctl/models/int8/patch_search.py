"""The search for each patch's nearest prototype, as a step that follows a graph of tokens.

Patches are sorted by the prototypes that they are tried against, so each prototype takes one small product.
"""

from collections.abc import Sequence

import numpy as np
from onnx import GraphProto, ModelProto, TensorProto, helper, numpy_helper
from torch import Tensor

from apexctl.method.patches.heat import HOTTEST
from apexctl.method.patches.prototypes import LEAST_DISTANCE, TRIED, PatchPrototypes
from apexctl.models.int8.builder import Graph


def _in_half(graph: Graph, values: Tensor) -> str:
    """Half precision halves the file. The runtime widens it once, as it loads the graph."""
    graph.constants.append(numpy_helper.from_array(values.half().numpy(), f"half_{len(graph.constants)}"))
    return graph("Cast", graph.constants[-1].name, to=TensorProto.FLOAT)


def _distances(graph: Graph, x: str, prototypes: PatchPrototypes) -> str:
    """What `PatchPrototypes.distances` gives for patches [P, D]."""
    count, means = len(prototypes.means), prototypes.means
    tried = min(TRIED, count)
    closeness = graph("Sub", graph("MatMul", x, prototypes.means.T), prototypes.means.square().sum(dim=1) / 2)
    wanted = graph("Reshape", graph.outputs(2, "TopK", closeness, [tried])[1], [-1])
    in_order, order = graph.outputs(2, "TopK", wanted, graph("Shape", wanted), largest=0)
    centred = graph("Sub", graph("Gather", x, graph("Div", order, tried)), graph("Gather", means, in_order))
    is_wanted = graph("Cast", graph("Equal", np.arange(count)[:, None], wanted), to=TensorProto.INT64)
    blocks = graph.outputs(count, "Split", centred, graph("ReduceSum", is_wanted, [1], keepdims=0))
    whitened = [
        graph("MatMul", block, _in_half(graph, whitener))
        for block, whitener in zip(blocks, prototypes.whiteners, strict=True)
    ]
    squares = graph("ReduceSumSquare", graph("Concat", *whitened, axis=0), [1], keepdims=0)
    by_patch = graph("Reshape", graph("ScatterElements", squares, order, squares), [-1, tried])
    return graph("Max", graph("ReduceMin", by_patch, [1], keepdims=0), LEAST_DISTANCE)


def _one_image(prototypes: Sequence[PatchPrototypes]) -> GraphProto:
    graph, depths, dim = Graph(), len(prototypes), prototypes[0].means.shape[1]
    patches = graph("Reshape", "grid", [depths, -1, dim])
    logs = [
        graph("Log", _distances(graph, graph("Gather", patches, depth), each)) for depth, each in enumerate(prototypes)
    ]
    heat = graph("Exp", graph("Mean", *logs))
    hottest, places = graph.outputs(2, "TopK", graph("Pad", heat, [0, HOTTEST]), [HOTTEST])
    chosen = graph("Gather", patches, graph("Min", places, graph("Sub", graph("Shape", heat), 1)), axis=1)
    outputs: dict[str, list[int | str]] = {
        hottest: [HOTTEST],
        graph("Reshape", graph("Transpose", chosen, perm=[1, 0, 2]), [HOTTEST, -1]): [HOTTEST, depths * dim],
        graph("Reshape", heat, graph("Shape", "grid", start=1, end=3)): ["rows", "columns"],
    }
    return helper.make_graph(
        graph.nodes,
        "heat of one image",
        [helper.make_tensor_value_info("grid", TensorProto.FLOAT, [depths, "rows", "columns", dim])],
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in outputs.items()],
        graph.constants,
    )


def add_search(model: ModelProto, prototypes: Sequence[PatchPrototypes]) -> None:
    """Make a graph give `hottest`, `hottest_tokens` and `heat` in place of `tokens`. Each depth has its prototypes."""
    body, names = _one_image(prototypes), ["hottest", "hottest_tokens", "heat"]
    model.graph.node.append(helper.make_node("Scan", ["tokens"], names, body=body, num_scan_inputs=1))
    model.graph.output.pop()
    for name, output in zip(names, body.output, strict=True):
        sides = [side.dim_param or side.dim_value for side in output.type.tensor_type.shape.dim]
        model.graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", *sides]))
