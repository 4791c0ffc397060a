"""The few pairs that are worth comparing, found without looking at all pairs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from apexctl.data.images.decode import Pixels
from apexctl.data.near_copies.filters import Floats, relief, spectrum, window

Indices = NDArray[np.int64]

NEIGHBOURS = 5
_FREQUENCIES = 10
_IMAGES_PER_CELL, _CELLS_PER_IMAGE, _LARGEST_CELL = 128, 6, 2048
_BATCH = 128


def fingerprints(thumbnails: Sequence[Pixels]) -> Floats:
    """Unit vectors that flips and quarter turns leave unchanged, and that a shift changes little."""
    batches = (np.stack(thumbnails[i : i + _BATCH]) for i in range(0, len(thumbnails), _BATCH))
    prints = np.concatenate([_folded_spectrum(relief(batch)) for batch in batches])
    # What the set has in common says nothing about which of its images are copies.
    prints -= prints.mean(0, dtype=np.float64)
    return _normalised(prints)


def _normalised(rows: Floats) -> Floats:
    rows /= np.sqrt(np.vecdot(rows, rows)).clip(min=1e-12)[:, None]
    return rows


def _folded_spectrum(reliefs: Floats) -> Floats:
    """Fourier magnitudes ignore shifts. Flips and turns permute them in fours, which changes only the signs here."""
    sizes = np.abs(spectrum(reliefs * window(reliefs.shape[-1])))
    u, v = np.triu_indices(_FREQUENCIES)
    u, v = (axis[(u**2 + v**2 <= _FREQUENCIES**2) & (v > 0)] for axis in (u, v))
    a, b, c, d = sizes[:, u, v], sizes[:, -u, v], sizes[:, v, u], sizes[:, -v, u]
    differences = [(a + b - c - d)[:, u < v], (a - b + c - d)[:, u > 0], (a - b - c + d)[:, (u > 0) & (u < v)]]
    return _normalised(np.hstack([a + b + c + d, np.abs(np.hstack(differences))]))


def nearest_pairs(prints: Floats) -> Indices:
    """Each row with its nearest few among those that share a cell with it: [pairs, 2], the lower row first."""
    count = len(prints)
    rows = np.arange(count)[:, None]
    closeness, nearest = np.full((count, NEIGHBOURS), -np.inf, np.float32), rows.repeat(NEIGHBOURS, 1)
    for cell in _cells(prints):
        members = prints[cell]
        similarity = members @ members.T
        np.fill_diagonal(similarity, -np.inf)
        best, where = _take_largest(similarity, NEIGHBOURS)
        best[(cell[where][:, :, None] == nearest[cell][:, None]).any(2)] = -np.inf
        closeness[cell], kept = _take_largest(np.hstack([closeness[cell], best]), NEIGHBOURS)
        nearest[cell] = np.take_along_axis(np.hstack([nearest[cell], cell[where]]), kept, 1)
    codes = np.unique((np.minimum(rows, nearest) * count + np.maximum(rows, nearest))[closeness > -np.inf])
    return np.stack(np.divmod(codes, count), 1)


def _take_largest(values: Floats, count: int) -> tuple[Floats, Indices]:
    """Each row's largest values and their columns. They are struck out of `values`, which is faster than a sort."""
    rows, largest, columns = np.arange(len(values)), [], []
    for _ in range(count):
        columns.append(column := values.argmax(1))
        largest.append(values[rows, column])
        values[rows, column] = -np.inf
    return np.stack(largest, 1), np.stack(columns, 1)


def _cells(prints: Floats) -> list[Indices]:
    """Overlapping sets of rows, of bounded size: each row joins the landmarks that are nearest to it."""
    if len(prints) <= _LARGEST_CELL:
        return [np.arange(len(prints))]
    landmarks = prints[::_IMAGES_PER_CELL].copy()  # rows are in the order of digests, so this is a random choice
    batches = np.array_split(prints, len(prints) // _BATCH)
    joined = np.concatenate([_take_largest(batch @ landmarks.T, _CELLS_PER_IMAGE)[1] for batch in batches]).ravel()
    rows = joined.argsort(stable=True) // _CELLS_PER_IMAGE
    ends = np.bincount(joined, minlength=len(landmarks)).cumsum()
    cells: list[Indices] = []
    for landmark, cell in zip(landmarks, np.split(rows, ends[:-1]), strict=True):
        if len(cell):
            ordered = cell[(prints[cell] @ landmark).argsort(stable=True)]
            cells += np.array_split(ordered, -(-len(cell) // _LARGEST_CELL))
    return cells
