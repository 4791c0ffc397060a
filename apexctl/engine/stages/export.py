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
from torch import Tensor, nn
from torch.nn.functional import interpolate

from apexctl.detector import Detector
from apexctl.devices import DeviceChoice
from apexctl.engine.processes import start_world
from apexctl.errors import ApexError, import_extra
from apexctl.extraction import decoder_of
from apexctl.locations import run_folder
from apexctl.method.heat import heat_map
from apexctl.method.statistics.calibration import p_values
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
            readouts = self.encoder.readouts(pixels)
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


def export(output: Path | None, *, run: Path | None, device: DeviceChoice, reporter: Reporter) -> Export:
    import_extra("onnxscript", "onnx", "Exporting")
    runtime = import_extra("onnxruntime", "onnx", "Exporting")
    folder, world = run_folder(run), start_world(device, reporter)
    detector, output = Detector.load(folder, device="cpu"), output or folder / ONNX
    decoder, sides = decoder_of(detector.encoder), {}
    size, cell = decoder.size, decoder.cell if decoder.frame == "own" else None
    if cell:
        sides = {1: cell * torch.export.Dim("rows"), 2: cell * torch.export.Dim("columns")}
    with reporter.task("Exporting"), _quiet():
        program = torch.onnx.export(
            _Graph(detector).eval(),
            (_made_up(*decoder.shape(3, 2)),),
            input_names=["pixels"],
            output_names=["class", "score", "p_value", *(["map"] if cell else [])],
            dynamic_shapes=({0: torch.export.Dim("batch")} | sides,),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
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
    content = program.model_proto.SerializeToString()
    with reporter.task("Checking the export"):
        detector.encoder.to(world.device)
        session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
        for shape in {decoder.shape(1, 1), decoder.shape(1, 3)}:
            _check(session, detector, _made_up(*shape))
    with open_output(output) as file:
        file.write(content)
    if output.is_file() and output != folder / ONNX:
        with suppress(ApexError, OSError), writing(folder):  # a run that is read-only or busy can still be exported
            write_json(folder / EXPORTS, [str(path) for path in (*Run.trained(folder).exports(), output.absolute())])
    return Export(output, len(content), size, cell)


def _made_up(width: int, height: int) -> Tensor:
    coarse = torch.rand(3, 3, 5, 5, generator=torch.Generator().manual_seed(0))
    return (255 * interpolate(coarse, size=(height, width), mode="bilinear")).byte().permute(0, 2, 3, 1).contiguous()


def _check(session: Any, detector: Detector, pixels: Tensor) -> None:
    """Refuse a graph that scores these pictures otherwise than `predict` does."""
    expected = detector.judge(detector.encoder.encode(pixels)).scores
    found = torch.from_numpy(session.run(["score"], {"pixels": pixels.numpy()})[0])
    if not torch.allclose(found, expected, rtol=_TOLERANCE, atol=_TOLERANCE * float(detector.calibration.abs().mean())):
        raise ApexError(
            f"The exported graph gives other scores than the run ({found.tolist()}, not {expected.tolist()}), so it "
            "was not written. Upgrade torch, onnxscript and onnxruntime, or use `predict`."
        )
