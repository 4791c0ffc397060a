"""Running a run's two ONNX graphs: the encoder, from pixels to embeddings, and the scorer, from those to a score."""

import hashlib
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apexctl.data.images.decode import Decoder, Pixels
from apexctl.embeddings import Arrays, Embeddings

# Where this fused operator goes to KleidiAI, as on Apple's M4, it quantises otherwise than the standard says.
_UNFAITHFUL = ["DynamicQuantizeMatMulFusion"]


def open_session(graph: bytes) -> Any:
    """A session that computes on whichever threads call it. It starts none of its own, so it survives a fork."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or the runtime reports each use to its makers
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(
        graph, options, providers=["CPUExecutionProvider"], disabled_optimizers=_UNFAITHFUL
    )


def decoder_of(description: Mapping[str, Any]) -> Decoder:
    """The decoder that an encoder's description asks for."""
    cell, pitch = description.get("cell", 1), description["backbone"].get("pitch")
    return Decoder(description["decode_size"], description["frame"], description["decoding"], cell, pitch)


class GraphEncoder:
    """An `Encoder` that runs a graph from uint8 `pixels` [B, H, W, 3] to outputs named as embeddings are."""

    batch_size = None

    def __init__(self, graph: bytes, description: dict[str, Any]) -> None:
        self.graph, self.description, self.decoder = graph, description, decoder_of(description)
        self._session = open_session(graph)
        self._outputs = [output.name for output in self._session.get_outputs()]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.graph, self.description)

    def encode(self, pixels: Pixels) -> Arrays:
        return Embeddings(**dict(zip(self._outputs, self._session.run(None, {"pixels": pixels}), strict=True)))

    @cached_property
    def cache_key(self) -> str:
        return hashlib.sha256(self.graph + repr(self.decoder).encode()).hexdigest()[:32]


class Scored(NamedTuple):
    """For each image [N]: the nearest class, the score, and the nearest prototype's index within that class."""

    classes: NDArray[np.int64]
    scores: NDArray[np.float32]
    prototypes: NDArray[np.int64]


SCORER_OUTPUTS = ("class", "score", "prototype")


class GraphScorer:
    """Runs a graph from the embeddings that it names as inputs to `SCORER_OUTPUTS`."""

    def __init__(self, graph: bytes) -> None:
        self.graph, self._session = graph, open_session(graph)
        self._inputs = [each.name for each in self._session.get_inputs()]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.graph,)

    def __call__(self, embeddings: Arrays) -> Scored:
        return Scored(*self._session.run(SCORER_OUTPUTS, {name: getattr(embeddings, name) for name in self._inputs}))
