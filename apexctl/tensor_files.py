"""Tensors and modules in safetensors files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from apexctl.errors import InputError, some
from apexctl.storage import RESTORE, Stored, write_arrays


def write_tensors(path: Path, tensors: Mapping[str, Tensor], notes: Any = None) -> None:
    """Write tensors of any device, layout or aliasing, with `notes` as JSON in the same file."""
    write_arrays(path, {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}, notes)


class Tensors(Stored[Tensor]):
    framework = "pt"

    def _own(self, value: Tensor) -> Tensor:
        return value.clone()

    def load_into(self, module: nn.Module, prefix: str = "") -> None:
        """Fill every tensor of `module`, or refuse: there is no partial load."""
        found, wanted = self.under(prefix), module.state_dict()
        problems = [f'"{name}" is missing' for name in wanted if name not in found]
        problems += [f'"{name}" is not expected' for name in found if name not in wanted]
        problems += [
            f'"{name}" has shape {list(found[name].shape)}, not {list(tensor.shape)}'
            for name, tensor in wanted.items()
            if name in found and found[name].shape != tensor.shape
        ]
        if problems:
            raise InputError(f"{self.path} does not fit the model: {some(problems, 3, '; ')}. {RESTORE}")
        module.load_state_dict(found)
