"""The export stage: a detector as one ONNX graph, from pixels to class, score and p-value."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from onnx import ModelProto, compose, helper
from torch import Tensor, nn

from apexctl.detector import Detector
from apexctl.devices import DeviceChoice
from apexctl.engine.processes import start_world
from apexctl.errors import ApexError
from apexctl.extraction import decoder_of
from apexctl.locations import run_folder
from apexctl.method.heat import heat_map
from apexctl.method.statistics.calibration import p_values
from apexctl.models.encoder import made_up_pictures
from apexctl.models.int8_backbone import Int8Backbone, open_session
from apexctl.models.int8_graph import OPSET
from apexctl.models.patch_backbone import PatchBackbone
from apexctl.progress import Reporter
from apexctl.run.files import EXPORTS, ONNX
from apexctl.run.record import Run
from apexctl.run.writing import writing
from apexctl.storage import open_output, write_json
from apexctl.version import __version__

_TOLERANCE = 0.01
_BICUBIC = "scale {} with Pillow's bicubic filter".format
_RESIZING = {
    "centre": _BICUBIC("the centre square to size"),
    "whole": _BICUBIC("the whole picture, whatever its shape, to size"),
    "own": _BICUBIC(
        "the whole picture to its own shape (with n = size / cell and a = long side / short side, the short side "
        "has s = max(1, round(n / sqrt(a))) cells, and the long side min(round(s * a), floor(n * n / s)))"
    ),
    "openood": "scale the short side to size (times 256 / 224 if size is over 64) with Pillow's bilinear filter, "
    "and cut out the centre",
}


@dataclass(frozen=True)
class Export:
    """With a `cell`, the graph takes any shape of whole cells within the area of `size` squared, and gives maps."""

    output: Path
    bytes: int
    size: int
    cell: int | None


class _Graph(nn.Module):
    """An int8 backbone is a graph already, so this then starts from its readouts."""

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.encoder, self.head = detector.encoder, detector.judge.head
        self.judge, self.calibration = detector.judge, detector.calibration

    def forward(self, pixels: Tensor) -> tuple[Tensor, ...]:
        backbone, maps = self.encoder.backbone, []
        if isinstance(backbone, PatchBackbone):
            tokens = backbone.tokens(self.encoder.inputs(pixels))
            heat = backbone.heat(tokens)
            readouts, maps = backbone.readouts(tokens, heat), [heat_map(heat, pixels.shape[1], pixels.shape[2])]
        else:
            readouts = pixels if self.encoder.is_int8 else self.encoder.readouts(pixels)
        classes, scores, _ = self.judge.judge_batch(readouts)
        return classes, scores, p_values(scores, self.calibration), *maps


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter talks about its own internals."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _model(detector: Detector, cell: int | None) -> ModelProto:
    encoder, pixels = detector.encoder, made_up_pictures(*decoder_of(detector.encoder).shape(3, 2))
    sides = {1: cell * torch.export.Dim("rows"), 2: cell * torch.export.Dim("columns")} if cell else {}
    program = torch.onnx.export(
        _Graph(detector).eval(),
        (encoder.encode(pixels) if encoder.is_int8 else pixels,),
        input_names=["features" if encoder.is_int8 else "pixels"],
        output_names=["class", "score", "p_value", *(["map"] if cell else [])],
        dynamic_shapes=({0: torch.export.Dim("batch")} | sides,),
        opset_version=OPSET,
        dynamo=True,
        verbose=False,
    )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of this machine
    if not isinstance(encoder.backbone, Int8Backbone):
        return program.model_proto
    backbone, rest = ModelProto.FromString(encoder.backbone.graph), program.model_proto
    backbone.ir_version = rest.ir_version
    return compose.merge_models(backbone, rest, [("readouts", "features")])


def export(output: Path | None, *, run: Path | None, device: DeviceChoice, reporter: Reporter) -> Export:
    folder, world = run_folder(run), start_world(device, reporter)
    detector, output = Detector.load(folder, device="cpu"), output or folder / ONNX
    decoder = decoder_of(detector.encoder)
    size, cell = decoder.size, decoder.cell if decoder.frame == "own" else None
    with reporter.task("Exporting"), _quiet():
        model = _model(detector, cell)
    preprocessing = {
        "size": size,
        "cell": cell,
        "layout": "NHWC",
        "dtype": "uint8",
        "colour": "RGB, as stored" if decoder.frame == "openood" else "sRGB, upright, transparency over white",
        "resize": _RESIZING[decoder.frame],
        "frame": detector.encoder.frame,
        "in_graph": {key: detector.encoder.description[key] for key in ("input_size", "mean", "std")},
    }
    metadata = {
        "classes": json.dumps(detector.classes),
        "preprocessing": json.dumps(preprocessing),
        "scorer": detector.judge.scorer,
        "calibration_images": str(len(detector.calibration)),
        "verdict": "ood if p_value <= the false-alarm rate",
        "apexctl": __version__,
    }
    helper.set_model_props(model, metadata)
    content = model.SerializeToString()
    with reporter.task("Checking the export"):
        detector.encoder.to(world.device)
        session = open_session(content)
        for shape in {decoder.shape(1, 1), decoder.shape(1, 3)}:
            _check(session, detector, made_up_pictures(*shape))
    with open_output(output) as file:
        file.write(content)
    if output.is_file() and output != folder / ONNX:
        with suppress(ApexError, OSError), writing(folder):  # a run that is read-only or busy can still be exported
            write_json(folder / EXPORTS, [str(path) for path in (*Run.trained(folder).exports(), output.absolute())])
    return Export(output, len(content), size, cell)


def _check(session: Any, detector: Detector, pixels: Tensor) -> None:
    """Refuse a graph that scores these pictures otherwise than `predict` does."""
    expected = detector.judge(detector.encoder.encode(pixels)).scores
    found = torch.from_numpy(session.run(["score"], {"pixels": pixels.numpy()})[0])
    if not torch.allclose(found, expected, rtol=_TOLERANCE, atol=_TOLERANCE * float(detector.calibration.abs().mean())):
        raise ApexError(
            f"The exported graph gives other scores than the run ({found.tolist()}, not {expected.tolist()}), so it "
            "was not written. Upgrade torch, onnxscript and onnxruntime, or use `predict`."
        )
