"""The export stage: a detector as one ONNX graph, from pixels to class, score and p-value."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from onnx import helper

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.graphs import MOST_BYTES, NoGraphError, encoder_graph, scorer_graph
from apexctl.building.merging import merged_graph
from apexctl.building.stored import read_encoder, read_head
from apexctl.data.images.decode import Pixels
from apexctl.errors import ApexError, InputError
from apexctl.hardware import DeviceChoice
from apexctl.locations import run_folder
from apexctl.method.statistics.calibration import p_values
from apexctl.models.encoder import made_up_pictures
from apexctl.progress import Reporter
from apexctl.run.files import EXPORTS, ONNX
from apexctl.run.record import Run
from apexctl.run.writing import writing
from apexctl.runtime.detector import Detector
from apexctl.runtime.graphs import open_session
from apexctl.runtime.maps import heat_map
from apexctl.storage import open_output, write_json
from apexctl.version import __version__

_TOLERANCE = 0.01  # of the calibration scores' spread, which may be far less than their size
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


def _graphs(run: Run) -> list[bytes]:
    """The encoder's and the scorer's. A run that lacks them is left as it is."""
    if run.has_graphs:
        return [run.read(run.record.graphs[part]) for part in ("encoder", "scorer")]
    encoder = read_encoder(run)
    example = encoder.encode(made_up_pictures(*encoder.decoder.shape(1, 1)))
    return [encoder_graph(encoder), scorer_graph(FittedScorer.load(run, read_head(run)), example)]


def export(output: Path | None, *, run: Path | None, device: DeviceChoice, reporter: Reporter) -> Export:
    folder = run_folder(run)
    detector, output = Detector.load(folder, device=device), output or folder / ONNX
    decoder, description = detector.model.encoder.decoder, detector.run.record.encoder or {}
    if decoder.pitch:
        raise InputError(
            "This run covers large pictures with tiles, which one ONNX file cannot do. Use `predict` or `Detector`, "
            "which need no torch; or train without --smallest-defect."
        )
    size, cell = decoder.size, decoder.cell if decoder.frame == "own" else None
    with reporter.task("Exporting"):
        encoder, scorer = _graphs(detector.run)
        if len(encoder) + len(scorer) > MOST_BYTES:
            raise NoGraphError(
                "This detector is over the 2 GiB that one ONNX file holds. Use `predict`, or `Detector`."
            )
        blur = detector.run.settings.map_blur if detector.run.has_maps else None
        model = merged_graph(encoder, scorer, detector.calibration, blur)
    preprocessing = {
        "size": size,
        "cell": cell,
        "layout": "NHWC",
        "dtype": "uint8",
        "colour": "RGB, as stored" if decoder.frame == "openood" else "sRGB, upright, transparency over white",
        "resize": _RESIZING[decoder.frame],
        "frame": decoder.frame,
        "in_graph": {key: description[key] for key in ("input_size", "mean", "std")},
    }
    metadata = {
        "classes": json.dumps(detector.classes),
        "preprocessing": json.dumps(preprocessing),
        "scorer": detector.run.recipe.verdict_scorer,
        "calibration_images": str(len(detector.calibration)),
        "verdict": "ood if p_value <= the false-alarm rate",
        "apexctl": __version__,
    }
    helper.set_model_props(model, metadata)
    content = model.SerializeToString()
    with reporter.task("Checking the export"):
        session = open_session(content)
        for shape in {decoder.shape(1, 1), decoder.shape(1, 3)}:
            _check(session, detector, made_up_pictures(*shape))
    with open_output(output) as file:
        file.write(content)
    if output.is_file() and output != folder / ONNX:
        with suppress(ApexError, OSError), writing(folder):  # a run that is read-only or busy can still be exported
            write_json(folder / EXPORTS, [str(path) for path in (*Run.trained(folder).exports(), output.absolute())])
    return Export(output, len(content), size, cell)


def _check(session: Any, detector: Detector, pixels: Pixels) -> None:
    """Refuse a graph that judges these pictures otherwise than `predict` does."""
    embeddings, calibration = detector.model.encoder.encode(pixels), detector.calibration
    expected, names = detector.model.scorer(embeddings), [output.name for output in session.get_outputs()]
    found = dict(zip(names, session.run(None, {"pixels": pixels}), strict=True))
    allowed = _TOLERANCE * (calibration.std() + 0.01 * np.abs(expected.scores))
    blur = detector.run.settings.map_blur
    agree = {
        "scores": (np.abs(found["score"] - expected.scores) <= allowed).all(),
        "classes": (found["class"] == expected.classes).all(),
        "p-values": np.allclose(found["p_value"], p_values(found["score"], calibration), rtol=1e-5),
        "maps": "map" not in found
        or np.allclose(found["map"][0], heat_map(embeddings.grid(), pixels.shape[1:3], blur), rtol=_TOLERANCE),
    }
    if wrong := [what for what, same in agree.items() if not same]:
        raise ApexError(
            f"The exported graph gives other {' and '.join(wrong)} than the run, so it was not written. "
            "Upgrade torch, onnxscript and onnxruntime, or use `predict`."
        )
