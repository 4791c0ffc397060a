"""How near the encoder of `defects` comes to this CPU's limit, on one core.

The limit is the time that its matrix products would take at the rate that ONNX Runtime reaches on large square ones.
"""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from onnx import TensorProto, helper

import apexctl
from apexctl.locations import data_root
from apexctl.method.patches.prototypes import MOST_PROTOTYPES, TRIED
from apexctl.models.int8.builder import IR_VERSION, OPSET, Graph, Linear, in_floats, in_integers
from apexctl.runtime.graphs import open_session
from benchmarks.timing import median_seconds

SIDE, PATCHES, DIM, BLOCKS, DEPTHS, PATCH_VALUES = 1536, 400, 384, 10, 2, 14 * 14 * 3
TOKENS = PATCHES + 1
# Multiplications. A block's linear layers are 12 D² a token, of which the first MLP's 8 are in floats.
IN_INTEGERS = (12 * BLOCKS - 8) * TOKENS * DIM**2
IN_FLOATS = (
    8 * TOKENS * DIM**2
    + 2 * BLOCKS * TOKENS**2 * DIM
    + PATCHES * DIM * (PATCH_VALUES + DEPTHS * (MOST_PROTOTYPES + TRIED * DIM))
)


def square_product(linear: Linear) -> Callable[[], object]:
    graph, x = Graph(), torch.randn(SIDE, SIDE)
    output = linear(graph, "x", x, x[0])
    ends = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, [SIDE, SIDE])] for name in ("x", output))
    whole = helper.make_graph(graph.nodes, "product", *ends, graph.constants)
    model = helper.make_model(whole, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
    session = open_session(model.SerializeToString())
    return lambda: session.run(None, {"x": x.numpy()})


if __name__ == "__main__":
    part = data_root() / "parts/toothbrush"
    with TemporaryDirectory() as scratch:
        apexctl.train(part, run=Path(scratch, "run"))
        encoder = apexctl.Detector.load(Path(scratch, "run"), device="cpu").model.encoder
    pixels = np.stack([encoder.decoder(min((part / "test/good").iterdir()).read_bytes())])
    rivals = {"integers": square_product(in_integers), "floats": square_product(in_floats)}
    integers, floats, image = median_seconds(rivals | {"image": lambda: encoder.encode(pixels)}, rounds=30).values()
    limit = (IN_INTEGERS * integers + IN_FLOATS * floats) / SIDE**3
    print(f"Billions of operations a second: {2e-9 * SIDE**3 / integers:.0f} int8, {2e-9 * SIDE**3 / floats:.0f} float")
    print(
        f"An image takes {1000 * image:.0f} ms, and its products at those rates {1000 * limit:.0f}: {limit / image:.0%}"
    )
