"""A detector as one ONNX graph: its encoder and scorer, merged, with the calibration and the map added."""

import numpy as np
from onnx import ModelProto, TensorProto, compose, helper

from apexctl.building.graphs import as_model
from apexctl.method.statistics.calibration import Scores, rounded_up
from apexctl.models.int8.builder import Graph

# A runtime that computes float64 in float32 would put 1/20 just over 0.05.
_JUST_UNDER = 1e-6


def _p_value(graph: Graph, scores: str, calibration: Scores) -> str:
    def double(value: object) -> str:
        return graph("Cast", value, to=TensorProto.DOUBLE)

    at_least = graph("GreaterOrEqual", rounded_up(calibration), graph("Unsqueeze", scores, [1]))
    rank = graph("Add", graph("ReduceSum", double(at_least), [1], keepdims=0), double(1))
    return graph("Div", graph("Mul", rank, double(1 - _JUST_UNDER)), double(len(calibration) + 1))


def _map(graph: Graph, heat: str, blur: float) -> str:
    """What `heat_map` does."""
    padded = graph("Pad", graph("Unsqueeze", heat, [1]), [0, 0, 1, 1] * 2, mode="edge")
    taps = blur, 1 - 2 * blur, blur
    blurred = graph("Conv", padded, np.outer(taps, taps)[None, None])
    size = graph("Concat", graph("Shape", blurred, end=2), graph("Shape", "pixels", start=1, end=3), axis=0)
    return graph("Squeeze", graph("Resize", blurred, "", "", size, mode="linear"), [1])


def merged_graph(encoder: bytes, scorer: bytes, calibration: Scores, map_blur: float | None) -> ModelProto:
    """From uint8 `pixels` [B, H, W, 3] to `class`, `score`, `p_value` and, given a blur, `map`."""
    first, second = (
        compose.add_prefix(ModelProto.FromString(content), prefix).graph
        for content, prefix in ((encoder, "encoder/"), (scorer, "scorer/"))
    )
    rest, pixels = Graph(), first.input[0]
    links = {"pixels": pixels.name} | {each.name.replace("scorer/", "encoder/"): each.name for each in second.input}
    outputs = {
        "class": ("scorer/class", TensorProto.INT64, ["batch"]),
        "score": ("scorer/score", TensorProto.FLOAT, ["batch"]),
        "p_value": (_p_value(rest, "scorer/score", calibration), TensorProto.DOUBLE, ["batch"]),
    }
    if map_blur is not None:
        outputs["map"] = _map(rest, "encoder/heat", map_blur), TensorProto.FLOAT, ["batch", "height", "width"]
    links_in, *links_between = (helper.make_node("Identity", [source], [target]) for source, target in links.items())
    links_out = [helper.make_node("Identity", [source], [name]) for name, (source, _, _) in outputs.items()]
    graph = helper.make_graph(
        [links_in, *first.node, *links_between, *second.node, *rest.nodes, *links_out],
        "detector",
        [helper.make_value_info("pixels", pixels.type)],
        [helper.make_tensor_value_info(name, kind, shape) for name, (_, kind, shape) in outputs.items()],
        [*first.initializer, *second.initializer, *rest.constants],
    )
    return as_model(graph)
