"""The encoder of the defects recipe: first one of tokens, and then, with prototypes, one of heat."""

from collections.abc import Sequence

import torch
from onnx import ModelProto
from torch.nn.functional import cosine_similarity

from apexctl.method.patches.prototypes import PatchPrototypes
from apexctl.models.encoder import TorchEncoder, made_up_pictures
from apexctl.models.int8.patch_search import add_search
from apexctl.models.int8.patch_tokens import tokens_graph
from apexctl.models.int8_encoder import has_int8_blocks
from apexctl.models.patch_backbone import PatchBackbone
from apexctl.progress import Reporter
from apexctl.runtime.graphs import GraphEncoder

PatchEncoder = TorchEncoder | GraphEncoder

_LEAST_COSINE = 0.9


def tokens_in_int8(encoder: TorchEncoder, reporter: Reporter) -> PatchEncoder:
    """The encoder of tokens in 8-bit integers, if they give nearly the same ones; else itself."""
    assert isinstance(encoder.backbone, PatchBackbone)
    if has_int8_blocks(encoder.backbone.hub):
        fast = GraphEncoder(tokens_graph(encoder.backbone, encoder.cell).SerializeToString(), encoder.description)
        pixels = made_up_pictures(6 * encoder.cell, 4 * encoder.cell)[:1]
        rounded, exact = (torch.as_tensor(each.encode(pixels).tokens) for each in (fast, encoder))
        if cosine_similarity(rounded, exact, dim=-1).mean() >= _LEAST_COSINE:
            return fast
    reporter.note("This backbone's tokens cannot be had faithfully in int8, so this run uses float32.")
    return encoder


def with_prototypes(encoder: PatchEncoder, prototypes: Sequence[PatchPrototypes]) -> PatchEncoder:
    """The encoder of heat, given that of tokens and the prototypes of each depth."""
    if isinstance(encoder, TorchEncoder):
        assert isinstance(encoder.backbone, PatchBackbone)
        encoder.backbone.adopt(prototypes)
        return encoder
    model = ModelProto.FromString(encoder.graph)
    add_search(model, prototypes)
    return GraphEncoder(model.SerializeToString(), encoder.description)
