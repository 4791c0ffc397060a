"""Giving a trained run the two graphs that the runtime runs. Each is kept only if it computes what torch does."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from onnx import ModelProto, helper
from torch import Tensor, nn

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.recording import CannotRecordError, onnx_type, record
from apexctl.building.stored import StoredEncoder, read_encoder, read_head
from apexctl.embeddings import Arrays, Embeddings
from apexctl.errors import ApexError
from apexctl.models.encoder import TorchEncoder, made_up_pictures
from apexctl.models.int8.builder import IR_VERSION, OPSET
from apexctl.progress import Reporter
from apexctl.run.calibration import bind_calibration
from apexctl.run.files import ENCODER_GRAPH, INT8_GRAPH, SCORER_GRAPH
from apexctl.run.record import Run
from apexctl.runtime.graphs import SCORER_OUTPUTS, GraphEncoder, GraphScorer
from apexctl.storage import write_bytes

MOST_BYTES = 2**31 - 2**24
"""What one ONNX file can hold."""
_ENCODER_TOLERANCE, _SCORER_TOLERANCE = 1e-3, 2e-4  # of the values' size


class NoGraphError(ApexError):
    """A part of the model cannot be had as a graph. The message says why."""


def add_graphs(run: Run, reporter: Reporter) -> Run:
    """The run, with the graphs that it lacked. This changes no score. Call it under the run's lock."""
    graphs = run.record.graphs
    if run.has_graphs:
        return run
    encoder = read_encoder(run)
    run.record.encoder, run.record.settings = encoder.description, run.recipe.model_dump(mode="json")
    if run.done("calibrate") and not graphs:
        bind_calibration(run)
    if INT8_GRAPH in run.record.checksums and run.read(INT8_GRAPH) == encoder_graph(encoder):
        graphs["encoder"] = INT8_GRAPH
    example = encoder.encode(made_up_pictures(*encoder.decoder.shape(1, 1)))
    makers: dict[str, tuple[str, Callable[[], bytes]]] = {
        "encoder": (ENCODER_GRAPH, lambda: encoder_graph(encoder)),
        "scorer": (SCORER_GRAPH, lambda: scorer_graph(FittedScorer.load(run, read_head(run)), example)),
    }
    for part, (file, make) in makers.items():
        if part not in graphs:
            try:
                with reporter.task(f"Writing the {part} as a graph"):
                    write_bytes(run.folder / file, make())
            except NoGraphError as error:
                reporter.warn(f"{error} So this run needs torch to judge images, and cannot be exported.")
            else:
                graphs[part] = file
                run.seal(file)
    run.save()
    return run


def encoder_graph(encoder: StoredEncoder) -> bytes:
    """From uint8 `pixels` [B, H, W, 3] to the embeddings. In its own frame, an image has any number of cells."""
    if not isinstance(encoder, TorchEncoder):
        return encoder.graph
    _check_size("encoder", encoder.state_dict())
    decoder, sides = encoder.decoder, {}
    if decoder.frame == "own":
        sides = {1: decoder.cell * torch.export.Dim("rows"), 2: decoder.cell * torch.export.Dim("columns")}
    pixels = made_up_pictures(*decoder.shape(3, 2))

    def forward(pixels: Tensor) -> Sequence[Tensor]:
        return tuple(encoder.embeddings(pixels).named().values())

    names = list(encoder.encode(pixels[:1]).named())
    graph = _trace("encoder", forward, encoder, {"pixels": torch.from_numpy(pixels)}, names, sides)
    traced = GraphEncoder(graph, encoder.description)
    for shape in {decoder.shape(1, 1), decoder.shape(1, 3)}:
        pixels = made_up_pictures(*shape)[:1]
        found, expected = traced.encode(pixels).named(), encoder.encode(pixels).named()
        if not all(_close(found[name], expected[name], _ENCODER_TOLERANCE) for name in names):
            raise NoGraphError("As an ONNX graph, the encoder gives other features than it does in torch.")
    return graph


def scorer_graph(scorer: FittedScorer, example: Arrays) -> bytes:
    """From embeddings such as `example`, which holds several images, to `SCORER_OUTPUTS`."""
    _check_size("scorer", scorer.state)
    inputs = example.map(torch.from_numpy).named()
    inputs.pop("heat", None)  # its shape varies; scorers read `hottest`

    def forward(*values: Tensor, **named: Tensor) -> Sequence[Tensor]:
        return scorer.forward(Embeddings(**dict(zip(inputs, values, strict=False)), **named))

    def agrees(graph: bytes) -> bool:
        found, expected = GraphScorer(graph)(example), scorer(example)
        return _close(found.scores, expected.scores, _SCORER_TOLERANCE) and bool(
            (found.classes == expected.classes).all()
        )

    with suppress(CannotRecordError):
        if agrees(graph := _image_by_image(forward, inputs)):
            return graph
    if agrees(graph := _trace("scorer", forward, scorer.head, inputs, SCORER_OUTPUTS, {})):
        return graph
    raise NoGraphError(f"As an ONNX graph, {scorer.name} gives other scores than it does in torch.")


def _image_by_image(forward: Callable[..., Sequence[Tensor]], inputs: Mapping[str, Tensor]) -> bytes:
    body, read = record(forward, {name: tensor[:1].clone() for name, tensor in inputs.items()})
    scan = helper.make_node("Scan", read, SCORER_OUTPUTS, body=body, num_scan_inputs=len(read))
    given = [helper.make_tensor_value_info(n, onnx_type(inputs[n]), ["batch", *inputs[n].shape[1:]]) for n in read]
    outputs = [
        helper.make_tensor_value_info(name, one.type.tensor_type.elem_type, ["batch"])
        for name, one in zip(SCORER_OUTPUTS, body.output, strict=True)
    ]
    return as_model(helper.make_graph([scan], "scorer", given, outputs)).SerializeToString()


def as_model(graph: Any) -> ModelProto:
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Sequence[Tensor]], weights: nn.Module) -> None:
        super().__init__()
        self.function, self.weights = function, weights

    def forward(self, inputs: list[Tensor]) -> Sequence[Tensor]:
        return self.function(*inputs)


def _trace(
    part: str,
    function: Callable[..., Sequence[Tensor]],
    weights: nn.Module,
    inputs: Mapping[str, Tensor],
    outputs: Sequence[str],
    sides: dict[int, Any],
) -> bytes:
    """By torch's exporter, for batches of any size."""
    batch = torch.export.Dim("batch")
    try:
        with _quiet():
            program = torch.onnx.export(
                _Function(function, weights).eval(),
                (list(inputs.values()),),
                input_names=list(inputs),
                output_names=list(outputs),
                dynamic_shapes=([{0: batch} | sides for _ in inputs],),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise NoGraphError(f"torch cannot write the {part} as an ONNX graph ({cause}).") from error
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of this machine
    return bytes(program.model_proto.SerializeToString())


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter talks about its own internals."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _check_size(part: str, tensors: Mapping[str, Tensor]) -> None:
    if (size := sum(tensor.nbytes for tensor in tensors.values())) > MOST_BYTES:
        raise NoGraphError(f"The {part} takes {size / 2**30:.1f} GiB, and an ONNX file holds 2.")


def _close(found: np.ndarray[Any, Any], expected: np.ndarray[Any, Any], tolerance: float) -> bool:
    return found.shape == expected.shape and np.allclose(found, expected, 0, tolerance * np.abs(expected).max() + 1e-7)
