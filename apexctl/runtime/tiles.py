"""A picture too large for the backbone, as overlapping tiles whose patches join into one grid.

All tiles lie on the picture's own grid of patches. Each patch is taken from the one tile that has it nearest the
middle, so no patch is judged at a seam.
"""

import math
from dataclasses import replace
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from apexctl.data.images.decode import Decoder, Pixels
from apexctl.data.parallel import in_parallel
from apexctl.embeddings import Arrays, Embeddings, concatenate
from apexctl.hardware import compute_threads

if TYPE_CHECKING:
    from apexctl.runtime.encode import Encoder

_MARGIN = 1  # the patches at a tile's inner edges, which only serve as their neighbours' surroundings


class Span(NamedTuple):
    """Along one axis, in patches: what a tile has `seen` of the picture, and the part that is `kept` from it."""

    seen: slice
    kept: slice

    @property
    def within(self) -> slice:
        """The kept part, counted from the tile's own edge."""
        return slice(self.kept.start - self.seen.start, self.kept.stop - self.seen.start)


class Tile(NamedTuple):
    down: Span
    across: Span

    def cut(self, pixels: Pixels, cell: int) -> Pixels:
        """Its part of a picture [H, W, 3] whose patches are `cell` pixels wide."""
        rows, columns = (slice(cell * span.seen.start, cell * span.seen.stop) for span in self)
        return np.ascontiguousarray(pixels[rows, columns])


def _spans(length: int, side: int) -> list[Span]:
    """The fewest tiles of `side` that cover `length`, evenly spread."""
    side = min(side, length)
    count = 1 + math.ceil((length - side) / max(1, side - 2 * _MARGIN))
    starts = [index * (length - side) // max(1, count - 1) for index in range(count)]
    cuts = [0, *((first + side + second) // 2 for first, second in pairwise(starts)), length]
    return [Span(slice(start, start + side), slice(*cut)) for start, cut in zip(starts, pairwise(cuts), strict=True)]


def tiles_of(decoder: Decoder, height: int, width: int) -> list[Tile]:
    """The tiles of a decoded picture. One with no more patches than the decoder's square is a single tile."""
    side, rows, columns = (length // decoder.cell for length in (decoder.size, height, width))
    side = max(rows, columns) if rows * columns <= side**2 else side
    return [Tile(*spans) for spans in product(_spans(rows, side), _spans(columns, side))]


def encode_picture(encoder: "Encoder", pixels: Pixels) -> Arrays:
    """The embeddings of one decoded picture [H, W, 3] of any size, by an encoder of patches. h is the tiles' mean."""
    tiles, cell = tiles_of(encoder.decoder, *pixels.shape[:2]), encoder.decoder.cell
    if len(tiles) == 1:
        return encoder.encode(pixels[None])

    def encode(tile: Tile) -> Arrays:
        return encoder.encode(tile.cut(pixels, cell)[None])

    grid, parts = (pixels.shape[0] // cell, pixels.shape[1] // cell), []
    heat, tokens = np.zeros((1, *grid), np.float32), None
    encoded = in_parallel(encode, tiles, chunk=1, workers=1 if encoder.batch_size else compute_threads())
    for (down, across), part in zip(tiles, encoded, strict=True):
        if part.tokens is not None:
            if tokens is None:
                tokens = np.empty((*part.tokens.shape[:2], *grid, part.tokens.shape[-1]), np.float16)
            tokens[:, :, down.kept, across.kept] = part.tokens[:, :, down.within, across.within]
        if part.heat is not None and part.hottest is not None:
            heat[:, down.kept, across.kept] = kept = part.heat[:, down.within, across.within]
            part = replace(part, hottest=part.hottest * np.isin(part.hottest, kept))
        parts.append(replace(part, tokens=None, heat=None))
    return _joined(concatenate(parts), heat, tokens)


def _joined(tiles: Arrays, heat: np.ndarray, tokens: np.ndarray | None) -> Arrays:
    h = tiles.h.mean(axis=0, keepdims=True)
    if tiles.hottest is None or tiles.hottest_tokens is None:
        return Embeddings(h, tokens=tokens)
    count = tiles.hottest.shape[1]
    chosen = np.concatenate(tiles.hottest_tokens)[np.argsort(-tiles.hottest, axis=None)[:count]]
    return Embeddings(h, hottest=-np.sort(-heat, axis=None)[None, :count], hottest_tokens=chosen[None], heat=heat)
