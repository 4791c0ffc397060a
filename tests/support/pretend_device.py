"""A device that is not there. Its tensors keep real values on the CPU, and refuse to mix with the CPU's as a GPU's do.

It checks placement only: not kernels, precision, NCCL, or the branches that ask for CUDA by name.
"""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("lazy")  # torch knows the name, and needs no driver for it
aten = torch.ops.aten
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class MisplacedError(RuntimeError):
    pass


class Elsewhere(torch.Tensor):
    operations = 0

    @staticmethod
    def __new__(cls, real):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        wrapper.real_tensor = real
        return wrapper

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"Elsewhere({self.real_tensor})"

    def tolist(self):
        return self.real_tensor.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


def _check(function, args, kwargs):
    """CUDA lets through tensors of no dimension, indices into a tensor of its own, and copies."""
    if function.overloadpacket is aten.copy_:
        return
    if function.overloadpacket in _INDEXING and isinstance(args[0], Elsewhere):
        args = args[2:]
    for tensor in tree_leaves((args, kwargs)):
        if isinstance(tensor, torch.Tensor) and not isinstance(tensor, Elsewhere) and tensor.dim():
            raise MisplacedError(f"{function} got tensors on two devices")


def _compute(function, args, kwargs):
    wrappers = {id(x.real_tensor): x for x in tree_leaves((args, kwargs)) if isinstance(x, Elsewhere)}
    target = kwargs.get("device")
    goes_elsewhere = torch.device(target).type == DEVICE.type if target else bool(wrappers)
    if not wrappers and not goes_elsewhere:
        return function(*args, **kwargs)
    if wrappers:
        _check(function, args, kwargs)
    Elsewhere.operations += 1
    plain_args, plain_kwargs = tree_map(lambda x: x.real_tensor if isinstance(x, Elsewhere) else x, (args, kwargs))
    result = function(*plain_args, **plain_kwargs | ({"device": torch.device("cpu")} if target else {}))
    if function.overloadpacket is aten.copy_:
        return args[0]

    def wrap(x):
        if not isinstance(x, torch.Tensor) or not goes_elsewhere:
            return x
        return wrappers[id(x)] if id(x) in wrappers and function._schema.is_mutable else Elsewhere(x)

    return tree_map(wrap, result)


class _Moves(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


class _Literals(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")).startswith(DEVICE.type):
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def pretend_gpu():
    """Inside, the machine's accelerator is `DEVICE`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("apexctl.devices._gpus", lambda: [DEVICE.type])
        patch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
        with _Literals(), _Moves():
            yield
