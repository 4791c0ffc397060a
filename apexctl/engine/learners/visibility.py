"""How small a mark a defects run can see, measured on specks planted in its own good images."""

import statistics
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from apexctl.data.images.decode import read_bytes
from apexctl.data.samples import Sample
from apexctl.embeddings import Arrays
from apexctl.engine.learners.patch_store import FittedPatches
from apexctl.method.patches.heat import HOTTEST
from apexctl.method.patches.marks import SIZES, plant, smallest_caught
from apexctl.method.statistics.calibration import DEFAULT_RATE, Scores, threshold
from apexctl.progress import Reporter
from apexctl.runtime.encode import Encoder
from apexctl.runtime.tiles import Tile, tiles_of

PICTURES = 10


class _Planted(NamedTuple):
    """One `tile` of a picture with specks on it: the size whose speck is `nearest` each patch, and its tokens."""

    tile: Tile
    nearest: NDArray[np.int64]
    tokens: Tensor


def smallest_visible(
    encoder: Encoder, samples: Mapping[int, Sample], judged: Arrays, fitted: FittedPatches
) -> tuple[float | None, float]:
    """The diameter from which specks are reliably flagged, or None; and the largest that was tried.

    Both are in the pictures' own pixels. `samples` and the cross-fitted `judged` go by the training images' rows.
    """
    assert judged.hottest is not None
    scores = judged.hottest[list(samples)].mean(axis=1)
    limit = threshold(scores, max(DEFAULT_RATE, 1 / (len(scores) + 1)))
    rows = [list(samples)[index % len(samples)] for index in range(PICTURES)]

    tiles = [_try_specks(encoder, samples[row], np.random.default_rng(seed)) for seed, row in enumerate(rows)]
    heats = fitted.heats_without((row, planted.tokens) for row, planted in zip(rows, tiles, strict=True))
    caught = [
        [_score_with(size, planted, heat.numpy(), judged.grid(row)) > limit for size in range(len(SIZES))]
        for planted, (row, _, heat) in zip(tiles, heats, strict=True)
    ]
    smallest = smallest_caught(np.array(caught))
    pitch = statistics.median(samples[row].long_side / max(judged.grid(row).shape) for row in rows)
    return smallest and smallest * pitch, SIZES[-1] * pitch


def _try_specks(encoder: Encoder, sample: Sample, rng: np.random.Generator) -> _Planted:
    decoder = encoder.decoder
    pixels = decoder(read_bytes(sample.path))
    tiles = tiles_of(decoder, *pixels.shape[:2])
    tile = tiles[rng.integers(len(tiles))]
    marked = plant(tile.cut(pixels, decoder.cell), decoder.cell, rng)
    return _Planted(tile, marked.nearest, torch.as_tensor(encoder.encode(marked.pixels[None]).tokens)[0])


def _score_with(size: int, planted: _Planted, heat: Scores, clean: Scores) -> float:
    """The score of a picture whose heat was `clean`, had it only the speck of one size. `heat` is the marked tile's."""
    grid = clean.copy()
    np.copyto(grid[planted.tile.down.seen, planted.tile.across.seen], heat, where=planted.nearest == size)
    return float(np.sort(grid, axis=None)[-HOTTEST:].mean())


def report_visible(smallest: float | None, largest: float, asked: int | None, reporter: Reporter) -> None:
    """Say what `smallest_visible` found. `asked` is the size that the user wants to be seen."""
    if smallest is None:
        reporter.warn(
            f"Specks of up to {largest:.0f} px, planted on these pictures, were not reliably caught, so small marks "
            "will be missed. Add good images, remove any that are marked, or give a smaller --smallest-defect."
        )
        return
    found = f"Specks planted on these pictures were caught 9 times in 10 from {max(1, smallest):.0f} px across"
    if asked is None:
        reporter.note(f"{found}. To see smaller or fainter marks, train with --smallest-defect PX.")
    elif round(smallest) > asked:
        reporter.warn(
            f"{found}, not from the {asked} px asked for. Add good images, remove any that have such specks, or give a "
            "smaller --smallest-defect."
        )
    else:
        reporter.note(f"{found}.")
