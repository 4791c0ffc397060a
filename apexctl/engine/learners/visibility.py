"""How small a mark a defects run can see, measured on specks planted in its own good images."""

import statistics
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from apexctl.data.images.decode import read_bytes
from apexctl.data.samples import Sample
from apexctl.embeddings import Arrays
from apexctl.method.heat import HOTTEST
from apexctl.method.marks import SIZES, plant, smallest_caught
from apexctl.method.statistics.calibration import DEFAULT_RATE, threshold
from apexctl.progress import Reporter
from apexctl.runtime.encode import Encoder
from apexctl.runtime.tiles import tiles_of

PICTURES = 10

HeatWithout = Callable[[int, Tensor], Tensor]
"""Gives the heat [H, W] of tokens [depths, H, W, D], by prototypes that never saw the training image of this row."""


def smallest_visible(
    encoder: Encoder, samples: Mapping[int, Sample], judged: Arrays, heat_without: HeatWithout
) -> tuple[float | None, float]:
    """The diameter from which specks are reliably flagged, or None; and the largest that was tried.

    Both are in the pictures' own pixels. `samples` and the cross-fitted `judged` go by the training images' rows.
    """
    assert judged.hottest is not None
    scores, decoder = judged.hottest[list(samples)].mean(axis=1), encoder.decoder
    limit = threshold(scores, max(DEFAULT_RATE, 1 / (len(scores) + 1)))
    rows = [list(samples)[index % len(samples)] for index in range(PICTURES)]

    def caught(trial: int) -> list[bool]:
        row, rng = rows[trial], np.random.default_rng(trial)
        pixels = decoder(read_bytes(samples[row].path))
        tiles = tiles_of(decoder, *pixels.shape[:2])
        tile = tiles[rng.integers(len(tiles))]
        marked = plant(tile.cut(pixels, decoder.cell), decoder.cell, rng)
        heat = heat_without(row, torch.as_tensor(encoder.encode(marked.pixels[None]).tokens)[0]).numpy()
        found = []
        for size in range(len(SIZES)):  # the picture's score, as if it had this speck alone
            grid = judged.grid(row).copy()
            np.copyto(grid[tile.down.seen, tile.across.seen], heat, where=marked.nearest == size)
            found.append(np.sort(grid, axis=None)[-HOTTEST:].mean() > limit)
        return found

    smallest = smallest_caught(np.array([caught(trial) for trial in range(PICTURES)]))
    pitch = statistics.median(samples[row].long_side / max(judged.grid(row).shape) for row in rows)
    return smallest and smallest * pitch, SIZES[-1] * pitch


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
