"""An ONNX graph written node by node, and a linear layer in it in either arithmetic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor

OPSET, IR_VERSION = 20, 10
# Weights keep seven bits. With eight, AVX2 saturates in its sums of two products, and CPUs would disagree.
_LARGEST_WEIGHT = 63
END = 2**31 - 1
"""As the end of a slice: all that is left."""


class Graph:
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


Linear = Callable[[Graph, str, Tensor, Tensor], str]


def in_floats(graph: Graph, x: str, weight: Tensor, bias: Tensor) -> str:
    return graph("Add", graph("MatMul", x, weight.T), bias)


def in_integers(graph: Graph, x: str, weight: Tensor, bias: Tensor) -> str:
    step = weight.abs().amax(dim=1).clamp(min=1e-20) / _LARGEST_WEIGHT
    levels, scale, zero = graph.outputs(3, "DynamicQuantizeLinear", x)
    integers = (weight.T / step).round().to(torch.int8)
    product = graph("MatMulInteger", levels, integers, zero, np.zeros(len(step), np.int8))
    return graph("Add", graph("Mul", graph("Cast", product, to=TensorProto.FLOAT), graph("Mul", scale, step)), bias)
