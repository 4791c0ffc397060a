"""Learning what good patches look like, in one pass over the images and in bounded memory."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.data.splits import Splits
from apexctl.devices import full_precision
from apexctl.engine.features import SharedExtractor
from apexctl.engine.processes import current_world
from apexctl.engine.training.frozen import picture_folds
from apexctl.method.heat import heat_of
from apexctl.method.neighbours import foreign
from apexctl.method.patches import PatchPrototypes, fit_patch_prototypes
from apexctl.models.encoder import Encoder
from apexctl.models.patch_backbone import PatchBackbone
from apexctl.progress import Reporter

MOST_PATCHES = 2**18
"""Prototypes are fitted to this many patches, drawn evenly from all of the images."""
MOST_PROBES = 320
"""The first images are kept whole, to be judged by prototypes that did not see them."""


def learn_patches(encoder: Encoder, splits: Splits, seed: int, reporter: Reporter) -> tuple[Tensor, Tensor | None]:
    """Give the encoder its prototypes.

    Returns each training image's readouts without heat; and, unless other images calibrate, the probes' with it.
    """
    world, backbone, samples = current_world(), encoder.backbone, splits.train
    assert isinstance(backbone, PatchBackbone)

    @torch.no_grad()
    def tokens_of(pixels: Tensor) -> Tensor:
        with full_precision(encoder.device):
            return backbone.tokens(encoder.inputs(pixels.to(encoder.device))).cpu()

    extractor = replace(SharedExtractor.of(encoder), function=tokens_of, key=None)
    generator, depths = torch.Generator().manual_seed(seed), len(backbone.depths)
    share = min(backbone.most_patches, max(1, MOST_PATCHES // len(samples)))
    # Made beforehand: small tensors kept one by one would pin the freed memory of each image's tokens.
    readouts, probes = torch.empty(len(samples), 1, backbone.dim), list[Tensor]()
    drawn = torch.empty(depths, len(samples), share if world.is_main else 0, backbone.dim, dtype=torch.float16)
    filled = torch.zeros(drawn.shape[1:3], dtype=torch.bool)
    for index, tokens in enumerate(extractor.each(samples, "Encoding training images", reporter)):
        readouts[index] = backbone.readouts(tokens[None])[0]
        if world.is_main:
            patches = tokens.flatten(1, 2)
            picked = torch.randperm(patches.shape[1], generator=generator)[:share]
            drawn[:, index, : len(picked)], filled[index, : len(picked)] = patches[:, picked], True
            probes += [tokens.half()] if len(probes) < MOST_PROBES and not splits.calibration else []

    def fit(chosen: Tensor) -> list[PatchPrototypes]:
        return [fit_patch_prototypes(depth[filled & chosen[:, None]].float(), seed) for depth in drawn]

    def fit_all() -> tuple[list[PatchPrototypes], Tensor | None]:
        trusted, judged = ~foreign(normalize(readouts[:, 0], dim=1)), {}
        fold, _ = picture_folds(splits.labels(samples), [sample.picture for sample in samples])
        folds = fold[: len(probes)].unique()
        with reporter.task("Finding patch prototypes", len(folds) + 1) as advance, full_precision(readouts.device):
            for number in folds:
                prototypes = fit(trusted & (fold != number))
                for index in torch.where(fold[: len(probes)] == number)[0].tolist():
                    tokens = probes[index][None].float()
                    judged[index] = backbone.readouts(tokens, heat_of(tokens, prototypes))
                advance()
            return fit(trusted), torch.cat([judged[index] for index in sorted(judged)]) if judged else None

    prototypes, judged = world.on_main(fit_all)
    backbone.adopt(prototypes)
    return readouts, judged
