"""The few pairs that are worth comparing, found without looking at all pairs."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.data.near_copies.thumbnails import relief, window

NEIGHBOURS = 5
_FREQUENCIES = 10
_IMAGES_PER_CELL, _CELLS_PER_IMAGE, _LARGEST_CELL = 128, 6, 2048
_BATCH = 512


def fingerprints(thumbnails: Sequence[Tensor]) -> Tensor:
    """Unit vectors that flips and quarter turns leave unchanged, and that a shift changes little."""
    batches = (torch.stack(list(thumbnails[i : i + _BATCH])) for i in range(0, len(thumbnails), _BATCH))
    prints = torch.cat([_folded_spectrum(relief(batch)) for batch in batches])
    # What the set has in common says nothing about which of its images are copies.
    prints -= prints.mean(0)
    return normalize(prints, dim=1, out=prints)


def _folded_spectrum(reliefs: Tensor) -> Tensor:
    """Fourier magnitudes ignore shifts. Flips and turns permute them in fours, which changes only the signs here."""
    spectrum = torch.fft.rfft2(reliefs * window(reliefs.shape[-1])).abs()
    u, v = torch.triu_indices(_FREQUENCIES, _FREQUENCIES)
    u, v = (axis[(u**2 + v**2 <= _FREQUENCIES**2) & (v > 0)] for axis in (u, v))
    a, b, c, d = spectrum[:, u, v], spectrum[:, -u, v], spectrum[:, v, u], spectrum[:, -v, u]
    differences = [(a + b - c - d)[:, u < v], (a - b + c - d)[:, u > 0], (a - b - c + d)[:, (u > 0) & (u < v)]]
    return normalize(torch.cat([a + b + c + d, torch.cat(differences, 1).abs()], 1), dim=1)


def nearest_pairs(prints: Tensor) -> Tensor:
    """Each row with its nearest few among those that share a cell with it: [pairs, 2], the lower row first."""
    count = len(prints)
    closeness, nearest = torch.full((count, NEIGHBOURS), -torch.inf), torch.arange(count)[:, None].repeat(1, NEIGHBOURS)
    for cell in _cells(prints):
        members = prints[cell]
        best, where = (members @ members.T).fill_diagonal_(-torch.inf).topk(min(NEIGHBOURS, len(cell)))
        best[(cell[where][:, :, None] == nearest[cell][:, None]).any(2)] = -torch.inf
        closeness[cell], kept = torch.cat([closeness[cell], best], 1).topk(NEIGHBOURS)
        nearest[cell] = torch.cat([nearest[cell], cell[where]], 1).gather(1, kept)
    rows = torch.arange(count)[:, None]
    codes = (rows.minimum(nearest) * count + rows.maximum(nearest))[rows != nearest].unique()
    return torch.stack([codes // count, codes % count], 1)


def _cells(prints: Tensor) -> list[Tensor]:
    """Overlapping sets of rows, of bounded size: each row joins the landmarks that are nearest to it."""
    if len(prints) <= _LARGEST_CELL:
        return [torch.arange(len(prints))]
    landmarks = prints[::_IMAGES_PER_CELL].contiguous()  # rows are in the order of digests, so this is a random choice
    joined = torch.cat([(batch @ landmarks.T).topk(_CELLS_PER_IMAGE).indices for batch in prints.split(_BATCH)])
    rows = joined.flatten().argsort(stable=True) // _CELLS_PER_IMAGE
    sizes = joined.flatten().bincount(minlength=len(landmarks))
    cells: list[Tensor] = []
    for landmark, cell in zip(landmarks, rows.split(sizes.tolist()), strict=True):
        if len(cell):
            cells += cell[(prints[cell] @ landmark).argsort(stable=True)].tensor_split(-(-len(cell) // _LARGEST_CELL))
    return cells
