"""A frozen DINOv2 in 8-bit integers, on ONNX Runtime: the fast way to features on a CPU."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from apexctl.models.backbone import Backbone
from apexctl.models.hub import HubBackbone
from apexctl.storage import staged

_FILE = "model.onnx"
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or the runtime reports each use to its makers


def open_session(graph: bytes) -> Any:
    """Runs an ONNX graph on the thread that calls it."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class Int8Backbone(Backbone):
    """Unlike other backbones it takes uint8 pixels [B, H, W, 3], and stays on the CPU. `graph` is an ONNX file."""

    def __init__(self, graph: bytes, description: dict[str, Any]) -> None:
        super().__init__(description["dim"], description)
        self.graph = graph

    @staticmethod
    def can_take(hub: HubBackbone) -> bool:
        config = hub.model.config
        return config.model_type.startswith("dinov2") and config.hidden_act == "gelu" and not config.use_swiglu_ffn

    @classmethod
    def of(cls, hub: HubBackbone, decode_size: int) -> Self:
        from apexctl.models.int8_graph import int8_graph  # a verdict need not load onnx

        graph = int8_graph(hub, decode_size).SerializeToString()
        return cls(graph, {"kind": "int8", "dim": hub.dim, "sha256": hashlib.sha256(graph).hexdigest()})

    @classmethod
    def load(cls, folder: Path, description: dict[str, Any]) -> Self:
        return cls((folder / _FILE).read_bytes(), description)

    def save(self, folder: Path) -> None:
        with staged(folder / _FILE) as draft:
            draft.write_bytes(self.graph)

    @cached_property
    def _session(self) -> Any:
        return open_session(self.graph)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_session"}

    def forward(self, pixels: Tensor) -> Tensor:
        """One image a thread: they never wait for each other, and no image's sums depend on the number of cores."""
        session, images = self._session, pixels.cpu().contiguous().numpy()[:, None]
        with ThreadPoolExecutor(torch.get_num_threads()) as threads:
            readouts = threads.map(lambda image: session.run(None, {"pixels": image})[0], images)
            return torch.from_numpy(np.concatenate(list(readouts)))
