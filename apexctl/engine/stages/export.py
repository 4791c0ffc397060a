"""The export stage: a detector as one ONNX graph, from pixels to class, score and p-value."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from apexctl.detector import Detector
from apexctl.errors import import_extra
from apexctl.locations import run_folder
from apexctl.method.calibration import p_values
from apexctl.progress import Reporter
from apexctl.run import ONNX
from apexctl.storage import staged
from apexctl.version import __version__


@dataclass(frozen=True)
class Export:
    output: Path
    bytes: int
    size: int


class _Graph(nn.Module):
    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.encoder, self.head = detector.encoder, detector.judge.head
        self.judge, self.calibration = detector.judge, detector.calibration

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        classes, scores = self.judge.judge_batch(self.encoder.readouts(pixels))
        return classes, scores, p_values(scores, self.calibration)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter talks about its own internals."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def export(output: Path | None, *, run: Path | None, reporter: Reporter) -> Export:
    import_extra("onnxscript", "onnx", "Exporting")
    folder = run_folder(run)
    detector, output = Detector.load(folder, device="cpu"), output or folder / ONNX
    size = detector.encoder.decode_size
    with reporter.task("Exporting"), _quiet():
        program = torch.onnx.export(
            _Graph(detector).eval(),
            (torch.zeros(2, size, size, 3, dtype=torch.uint8),),
            input_names=["pixels"],
            output_names=["class", "score", "p_value"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    preprocessing = {
        "size": size,
        "layout": "NHWC",
        "dtype": "uint8",
        "colour": "sRGB, upright, transparency over white",
        "resize": "crop the centre square, then scale it to size with Pillow's bicubic filter",
        "in_graph": {key: detector.encoder.description[key] for key in ("input_size", "mean", "std")},
    }
    program.model.metadata_props.update(
        classes=json.dumps(detector.classes),
        preprocessing=json.dumps(preprocessing),
        scorer=detector.judge.scorer,
        calibration_images=str(len(detector.calibration)),
        verdict="ood if p_value <= the false-alarm rate",
        apexctl=__version__,
    )
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of this machine
    with staged(output) as draft:
        draft.write_bytes(program.model_proto.SerializeToString())
    return Export(output, output.stat().st_size, size)
