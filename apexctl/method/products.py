"""The matrix product that takes most of an objective's time on a CPU."""

from typing import Any

import torch
from torch import Tensor

_LARGE = 2**22  # multiplications; below this, the choice of kernel does not matter
# torch's usual product is MKL's, which leaves AVX-512 unused on AMD processors. oneDNN's is twice as fast there.
_ONEDNN_PAYS = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(torch.ops.mkldnn, "_linear_pointwise")


@torch.library.custom_op("apexctl::product", mutates_args=())
def _product(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ by oneDNN. As an operator of its own, it gets a gradient, and torch.compile leaves it as it is."""
    return torch.ops.mkldnn._linear_pointwise(a.contiguous(), b.contiguous(), None, "none", [], "")


def _gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    (a, b), (needs_a, needs_b) = ctx.saved_tensors, ctx.needs_input_grad
    return _product(gradient, b.T) if needs_a else None, _product(gradient.T, a.T) if needs_b else None


_product.register_fake(lambda a, b: a.new_empty(len(a), len(b)))
_product.register_autograd(_gradients, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs))


def cosines(vectors: Tensor, prototypes: Tensor) -> Tensor:
    """The cosines [B, M] of unit vectors [B, D] to prototypes [M, D]."""
    large = vectors.numel() * len(prototypes) >= _LARGE
    if large and _ONEDNN_PAYS and vectors.device.type == "cpu" and vectors.dtype == torch.float32:
        return _product(vectors, prototypes)
    return vectors @ prototypes.T
