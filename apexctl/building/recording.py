"""Writes down a scorer's tensor operations on one image as ONNX nodes, while it runs.

torch's exporter does this for any operation, but takes seconds to load and to trace, which a small `train` or a
`teach` would feel. With every shape fixed, a short table of operators is enough, and it takes milliseconds.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from onnx import GraphProto, NodeProto, helper
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from apexctl.models.int8.builder import Graph

_ELEMENTWISE = {
    **{name: name.title() for name in ("abs", "add", "div", "exp", "log", "mul", "neg", "pow", "reciprocal", "relu")},
    **{name: name.title() for name in ("sigmoid", "sqrt", "sub", "tanh")},
    "maximum": "Max",
    "minimum": "Min",
    "clamp_min": "Max",
    "clamp_max": "Min",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
    "eq": "Equal",
}
_REDUCING = {
    "sum": "ReduceSum",
    "mean": "ReduceMean",
    "amax": "ReduceMax",
    "amin": "ReduceMin",
    "logsumexp": "ReduceLogSumExp",
    "linalg_vector_norm": "ReduceL2",
}
# These only pick and arrange the entries of their first argument.
_ARRANGING = frozenset(
    {"alias", "clone", "detach", "diagonal", "expand", "flip", "gather", "index", "index_select", "permute", "repeat"}
    | {"select", "slice", "squeeze", "t", "transpose", "unsqueeze", "view", "_unsafe_view"}
)


class CannotRecordError(Exception):
    """The function used an operation that is not in the table."""


def onnx_type(tensor: Tensor) -> int:
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=tensor.dtype).numpy().dtype)


class _Recorder(TorchDispatchMode):
    """A tensor that depends on the inputs has a name in the graph. Any other is a constant."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.graph = Graph()
        # Each entry holds on to its tensor, so that no other can take its address.
        self._names: dict[int, tuple[Tensor, str]] = {}
        self._constants: dict[object, tuple[Tensor, str]] = {}

    def follow(self, tensor: Tensor, name: str) -> None:
        self._names[id(tensor)] = tensor, self.graph("Reshape", name, np.array(tensor.shape, np.int64))

    def _varies(self, *values: Any) -> bool:
        return any(id(leaf) in self._names for leaf in tree_leaves(values))

    def name(self, value: Any, dtype: torch.dtype | None = None) -> str:
        """The value's name in the graph, as `dtype`."""
        if self._varies(value):
            name = self._names[id(value)][1]
            same = dtype in (None, value.dtype)
            return name if same else self.graph("Cast", name, to=onnx_type(torch.empty(0, dtype=dtype)))
        tensor = torch.as_tensor(value, dtype=dtype).detach()
        key = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype)
        if key not in self._constants:
            self._constants[key] = tensor, self.graph("Identity", tensor.numpy())
        return self._constants[key][1]

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if self._varies(args, kwargs):
            results, parameters = tree_leaves(result), function._schema.arguments
            if function._schema.is_mutable or any(getattr(each, "dtype", None) == torch.float64 for each in results):
                raise CannotRecordError(str(function))
            given = {each.name: each.default_value for each in parameters}
            given |= dict(zip(given, args, strict=False)) | (kwargs or {})
            names = self._nodes(function, args, given, results[0])
            for tensor, name in zip(results, [names] if isinstance(names, str) else names, strict=True):
                self.follow(tensor, name)
        return result

    def _nodes(self, function: Any, args: Sequence[Any], given: Mapping[str, Any], result: Any) -> str | list[str]:
        graph, name, x, dim = self.graph, self.name, args[0], given.get("dim")
        match operation := function.overloadpacket.__name__:
            case _ if operation in _ARRANGING and not self._varies(args[1:]):
                places = function(torch.arange(x.numel()).view(x.shape), *args[1:]).flatten()
                unmoved = torch.equal(places, torch.arange(x.numel()))
                return name(x) if unmoved else graph("Gather", graph("Reshape", name(x), [-1]), name(places))
            case _ if operation in _ELEMENTWISE and given.get("alpha", 1) == 1 and not given.get("rounding_mode"):
                dtype = torch.result_type(*args) if result.dtype == torch.bool else result.dtype
                return graph(_ELEMENTWISE[operation], *(name(each, dtype) for each in args))
            case _ if operation in _REDUCING and given.get("ord", 2) == 2:
                return graph(_REDUCING[operation], name(x, result.dtype), np.array(dim or [], np.int64))
            case "rsub" if given["alpha"] == 1:
                return graph("Sub", name(args[1], result.dtype), name(x, result.dtype))
            case "clamp":
                bounds = [
                    (kind, given[key]) for kind, key in (("Max", "min"), ("Min", "max")) if given[key] is not None
                ]
                clamped = name(x)
                for kind, bound in bounds:
                    clamped = graph(kind, clamped, name(bound, result.dtype))
                return clamped
            case "where":
                return graph("Where", name(x), *(name(each, result.dtype) for each in args[1:]))
            case "_to_copy":
                return name(x, result.dtype)
            case "mm" if not self._varies(args[1]) and args[1].T.is_contiguous():
                return graph("Gemm", name(x), name(args[1].T), transB=1)  # a large bank is then stored only once
            case "mm" | "bmm" | "mv":
                return graph("MatMul", *map(name, args))
            case "addmm":
                factors = {key: float(given[key]) for key in ("alpha", "beta")}
                return graph("Gemm", name(args[1]), name(args[2]), name(x), **factors)
            case "argmax" | "argmin" if dim is not None:
                return graph("ArgMax" if operation == "argmax" else "ArgMin", name(x), axis=dim)
            case "topk" | "sort" | "max" | "min" if dim is not None:
                largest = given.get("largest", given.get("descending", operation == "max"))
                count = result.shape[dim] if result.dim() == x.dim() else 1
                return graph.outputs(2, "TopK", name(x), [count], axis=dim, largest=int(largest))
            case "_softmax" | "_log_softmax":
                return graph("Softmax" if operation == "_softmax" else "LogSoftmax", name(x), axis=dim)
            case "index" if len(args[1]) == 1 and args[1][0].dtype == torch.int64:
                return graph("Gather", name(x), name(args[1][0]))
            case "gather":
                return graph("GatherElements", name(x), name(args[2]), axis=dim)
            case "cat":
                return graph("Concat", *(name(each, result.dtype) for each in x), axis=dim)
            case "stack":
                return graph("Concat", *(graph("Unsqueeze", name(each, result.dtype), [dim]) for each in x), axis=dim)
        raise CannotRecordError(str(function))


@torch.no_grad()
def record(function: Callable[..., Sequence[Tensor]], inputs: Mapping[str, Tensor]) -> tuple[GraphProto, list[str]]:
    """The graph of `function(**inputs)` on a batch of one, without the batch axis; and the inputs that it reads."""
    recorder = _Recorder()
    for name, tensor in inputs.items():
        recorder.follow(tensor, f"one_{name}")
    with recorder:
        results = function(**inputs)
    outputs = {recorder.graph("Squeeze", recorder.name(each), [0]): each for each in results}

    needed, nodes = set(outputs), list[NodeProto]()
    for node in reversed(recorder.graph.nodes):
        if needed.intersection(node.output):
            needed.update(node.input)
            nodes.insert(0, node)
    read = [name for name in inputs if f"one_{name}" in needed]
    given, made = (
        [helper.make_tensor_value_info(name, onnx_type(each), each.shape[1:]) for name, each in side.items()]
        for side in ({f"one_{name}": inputs[name] for name in read}, outputs)
    )
    constants = [constant for constant in recorder.graph.constants if constant.name in needed]
    return helper.make_graph(nodes, "one image", given, made, constants), read
