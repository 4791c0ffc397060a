"""A run's encoder and scorer: as graphs where it can, and in torch where it must."""

from collections.abc import Callable
from dataclasses import dataclass

from apexctl.embeddings import Arrays
from apexctl.errors import needing_full_install
from apexctl.hardware import DeviceChoice, device_name, may_have_gpu
from apexctl.run.files import INT8_GRAPH
from apexctl.run.record import Run
from apexctl.runtime.encode import Encoder
from apexctl.runtime.graphs import GraphEncoder, GraphScorer, Scored

_UPGRADE = "Run `apexctl upgrade` on it once with the full install (pip install .), and then copy it here."


@dataclass(frozen=True)
class Model:
    """`device` names where the encoder computes. The scorer always does on the CPU."""

    encoder: Encoder
    scorer: Callable[[Arrays], Scored]
    device: str


def load_model(run: Run, device: DeviceChoice = None) -> Model:
    """torch is loaded only for a GPU, or for a run that lacks a graph."""
    graphs, where = run.record.graphs, _device(run, device_name(device))
    if where == "cpu" and run.has_graphs:
        encoder = GraphEncoder(run.read(graphs["encoder"]), run.record.encoder or {})
        return Model(encoder, GraphScorer(run.read(graphs["scorer"])), where)

    with needing_full_install(f"The run in {run.folder} has no ONNX graphs. Using it", _UPGRADE):
        from apexctl.building.in_torch import model_in_torch

    return Model(*model_in_torch(run, where), where)


def _device(run: Run, name: str) -> str:
    """Features must be computed as they were for calibration, so int8 ones never move to a GPU."""
    stays = INT8_GRAPH in run.record.checksums
    if name == "cpu" or (name == "auto" and (stays or not may_have_gpu())):
        return "cpu"
    with needing_full_install(f"The device {name}"):
        from apexctl.devices import choose_device

    chosen = choose_device(name)
    return "cpu" if stays or chosen.type == "cpu" else str(chosen)
