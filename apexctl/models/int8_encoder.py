"""A frozen DINOv2 as an encoder in 8-bit integers: the fast way to features on a CPU."""

import numpy as np
import torch
from onnx import ModelProto, TensorProto, helper, numpy_helper
from torch.nn.functional import cosine_similarity

from apexctl.models.encoder import TorchEncoder, made_up_pictures
from apexctl.models.hub import HubBackbone
from apexctl.models.int8_graph import int8_graph
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.runtime.graphs import GraphEncoder

_LEAST_COSINE = 0.9


def in_int8(encoder: TorchEncoder, recipe: Recipe, reporter: Reporter) -> TorchEncoder | GraphEncoder:
    """The frozen encoder in 8-bit integers, if they give nearly the same features; else itself."""
    hub, why = encoder.backbone, "Only DINOv2's whole-image features have a fast path"
    if encoder.turns > 1 or "odin" in recipe.fitting_scorers():
        why = f"The {recipe.objective} objective cannot use the fast path"
    elif isinstance(hub, HubBackbone) and has_int8_blocks(hub):
        graph = int8_graph(hub, encoder.decode_size).SerializeToString()
        fast = GraphEncoder(graph, encoder.description | {"backbone": {"kind": "int8", "dim": hub.dim}})
        pixels = made_up_pictures(encoder.decode_size, encoder.decode_size)[:1]
        rounded, exact = (each.encode(pixels).map(torch.from_numpy).named() for each in (fast, encoder))
        if all(cosine_similarity(rounded[name], exact[name], dim=-1).min() >= _LEAST_COSINE for name in exact):
            return fast
        why = f"In int8 the features of {recipe.backbone} would be too far off"
    reporter.note(f"{why}, so this run uses float32.")
    return encoder


def has_int8_blocks(hub: HubBackbone) -> bool:
    config = hub.model.config
    return config.model_type.startswith("dinov2") and config.hidden_act == "gelu" and not config.use_swiglu_ffn


def with_named_outputs(model: ModelProto) -> ModelProto:
    """The graph, with `h` and `patch_mean` in place of the one output `readouts` [B, 2, D] that format 2 had."""
    graph = model.graph
    if graph.output[0].name == "readouts":
        dim = graph.output.pop().type.tensor_type.shape.dim[2].dim_value
        for row, name in enumerate(("h", "patch_mean")):
            graph.initializer.append(numpy_helper.from_array(np.array(row), f"{name}_row"))
            graph.node.append(helper.make_node("Gather", ["readouts", f"{name}_row"], [name], axis=1))
            graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", dim]))
    return model
