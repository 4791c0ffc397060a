"""The parts of a run that are torch's: its encoder's weights, its head, and its tensors."""

import torch
from torch import Tensor

from apexctl.building.fitted_scorer import training_data
from apexctl.method.ratings import RatedPrototypes
from apexctl.method.scorers.base import TrainingData
from apexctl.models.encoder import TorchEncoder, load_encoder
from apexctl.models.heads import Head, build_head
from apexctl.recipe import Recipe
from apexctl.run.files import BACKBONE, HEAD, INT8_GRAPH
from apexctl.run.record import Run
from apexctl.runtime.graphs import GraphEncoder
from apexctl.storage import staged, write_bytes
from apexctl.tensor_files import Tensors, write_tensors

StoredEncoder = TorchEncoder | GraphEncoder
"""An encoder that a run can keep."""


def write_model(run: Run, encoder: StoredEncoder, head: Head) -> None:
    if isinstance(encoder, GraphEncoder):
        write_bytes(run.folder / INT8_GRAPH, encoder.graph)
    else:
        with staged(run.folder / BACKBONE) as draft:
            encoder.cpu().backbone.save(draft)
    write_tensors(run.folder / HEAD, head.state_dict())
    run.record.encoder = encoder.description


def read_encoder(run: Run, device: torch.device | str = "cpu") -> StoredEncoder:
    """The encoder as training left it. One in int8 stays on the CPU."""
    description = run.record.encoder or {}
    if INT8_GRAPH not in run.record.checksums:
        return load_encoder(run.verified(BACKBONE), description).to(device)
    from onnx import ModelProto

    from apexctl.models.int8_encoder import with_named_outputs

    graph = with_named_outputs(ModelProto.FromString(run.read(INT8_GRAPH)))
    return GraphEncoder(graph.SerializeToString(), description)


def read_head(run: Run) -> Head:
    stored = Tensors(run.verified(HEAD))
    first_layer = next(stored[name] for name in sorted(stored) if stored[name].dim() == 2)
    head = build_head(run.recipe, first_layer.shape[1], len(run.classes))
    stored.load_into(head)
    return head.eval().requires_grad_(False)


def read_prototypes(run: Run) -> RatedPrototypes[Tensor] | None:
    rated = run.read_prototypes()
    return RatedPrototypes(*map(torch.from_numpy, vars(rated).values())) if rated else None


def read_training_data(run: Run, head: Head, recipe: Recipe) -> TrainingData:
    """The training images that the run learnt from, seen under the scoring settings of `recipe`."""
    embeddings, labels, trusted = run.read_features()
    kept = embeddings[trusted].map(torch.from_numpy)
    return training_data(kept, torch.from_numpy(labels[trusted]), head, read_prototypes(run), recipe, run.trial_weights)
