"""From compared pairs to groups, without letting look-alikes chain together."""

from collections.abc import Sequence

import numpy as np

from apexctl.data.images.decode import Pixels
from apexctl.data.near_copies.candidates import NEIGHBOURS, Indices, fingerprints, nearest_pairs
from apexctl.data.near_copies.comparison import Comparison, compare
from apexctl.data.near_copies.filters import Floats
from apexctl.data.near_copies.strips import compare_sections
from apexctl.data.near_copies.thumbnails import is_strip, read_thumbnails, squeezed
from apexctl.data.samples import Sample
from apexctl.errors import counted, some
from apexctl.progress import Reporter

_MOST_MISMATCH = 0.4
_NOISE_ONLY, _NEARLY_NOISE_ONLY = 0.004, 0.015  # of `excess`
_SHADING, _SMOOTH = 0.004, 0.022  # of `fineness`
_GAP = 2.5
_ROUNDS, _BATCH = 8, 32


def find_groups(samples: Sequence[Sample], reporter: Reporter) -> dict[str, str]:
    """Each sample's digest, with the smallest digest among its near-copies and itself.

    Only content counts: not order, names or labels. A file that went or changed before it was seen is alone.
    """
    digests, thumbnails = read_thumbnails(samples, reporter)
    leaders = group_thumbnails(thumbnails, reporter)
    alone, seen = {sample.digest: sample.digest for sample in samples}, set(digests)
    if gone := sorted({sample.name for sample in samples if sample.digest not in seen}):
        reporter.warn(
            f"Could not compare {counted(len(gone), 'image')} that moved or changed: {some(gone, 3)}. A near-copy of "
            "one would pass as fresh, and raise the false-alarm rate. If there may be any, put the files back."
        )
    return alone | {digest: digests[leader] for digest, leader in zip(digests, leaders, strict=True)}


def group_thumbnails(thumbnails: Sequence[Pixels], reporter: Reporter) -> Indices:
    """The first index in each thumbnail's group.

    In a long burst, a frame's neighbours are all in its own part of the burst. So the search is repeated with one
    image for each group, until no groups join.
    """
    count = len(thumbnails)
    leaders, grown = np.arange(count), np.ones(count, bool)
    if count < 2:
        return leaders
    squares = list(map(squeezed, thumbnails))
    prints = fingerprints(squares)
    pairs, values = np.empty((0, 2), np.int64), np.empty((3, 0), np.float32)
    for _ in range(_ROUNDS):
        typical = _most_typical(prints, leaders)
        fresh = typical[nearest_pairs(prints[typical])]
        fresh = fresh[grown[leaders[fresh]].any(1) & ~np.isin(fresh @ [count, 1], pairs @ [count, 1])]
        pairs = np.concatenate([pairs, fresh])
        values = np.hstack([values, _compare_pairs(thumbnails, squares, fresh, reporter)])
        found = choose_links(leaders[pairs], Comparison(*values))
        if not len(found):
            break
        leaders = joined(leaders, found)
        grown = np.isin(np.arange(count), leaders[found])
    return leaders


def joined(leaders: Indices, links: Indices) -> Indices:
    """The first index in each one's group, once the groups at both ends of each of `links` [n, 2] are one."""
    leaders = leaders.copy()
    while len(links := links[leaders[links[:, 0]] != leaders[links[:, 1]]]):
        np.minimum.at(leaders, leaders[links].max(1), leaders[links].min(1))
        while (leaders[leaders] != leaders).any():
            leaders = leaders[leaders]
    return leaders


def _most_typical(prints: Floats, leaders: Indices) -> Indices:
    """The member of each group that is nearest to the group's mean, in ascending order."""
    sums = np.stack([np.bincount(leaders, column) for column in prints.T], 1, dtype=np.float32)
    # Rounded, so that the tie in every group of two goes to the first.
    order = np.lexsort((-np.vecdot(sums[leaders], prints).round(3), leaders))
    return np.sort(order[np.unique(leaders[order], return_index=True)[1]])


def _compare_pairs(
    thumbnails: Sequence[Pixels], squares: Sequence[Pixels], pairs: Indices, reporter: Reporter
) -> Floats:
    """The fields of `Comparison` [3, pairs]. Two strips are as different as their whole or their sections show."""
    values = np.empty((3, len(pairs)), np.float32)
    with reporter.task("Looking for near-copies", len(pairs)) as advance:
        for start in range(0, len(pairs), _BATCH):
            batch, found = pairs[start : start + _BATCH], values[:, start : start + _BATCH]
            found[:] = whole = compare(*(np.stack([squares[i] for i in side]) for side in batch.T))
            for index in np.flatnonzero(whole.mismatch < _MOST_MISMATCH):
                first, second = (thumbnails[i] for i in batch[index])
                if is_strip(first) and is_strip(second):
                    found[:, index] = np.maximum(found[:, index], compare_sections(first, second))
            advance(len(batch))
    return values


def choose_links(pairs: Indices, comparison: Comparison) -> Indices:
    """The pairs of groups that are copies: they differ by noise only, or are far closer than either is to others."""
    apart = pairs[:, 0] != pairs[:, 1]
    pairs, (mismatch, excess, fineness) = pairs[apart], (values[apart] for values in comparison)
    alike = (mismatch < _MOST_MISMATCH) & (fineness > _SHADING)
    # Smooth pictures have so few degrees of freedom that two of them stand out by chance.
    telling = (fineness > _SMOOTH) | (excess < _NEARLY_NOISE_ONLY)
    stands_out = (mismatch[:, None] <= _gap_edges(pairs, mismatch)[pairs]).all(1)
    return pairs[alike & ((excess < _NOISE_ONLY) | (telling & stands_out))]


def _gap_edges(pairs: Indices, mismatch: Floats) -> Floats:
    """For each group, the mismatch just before the last wide gap among its nearest few neighbours, or else 0."""
    count = pairs.max(initial=0) + 1
    ends, values = np.concatenate([pairs, pairs[:, ::-1]]), np.tile(mismatch, 2)
    order = np.argsort(values, kind="stable")
    order = order[np.unique(ends[order] @ [count, 1], return_index=True)[1]]  # the best pair between two groups
    order = order[np.lexsort((values[order], ends[order, 0]))]
    owners, values = ends[order, 0], values[order]
    rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
    before_gap = np.flatnonzero((rank[1:] > 0) & (rank[1:] < NEIGHBOURS) & (values[1:] > _GAP * values[:-1]))
    edges = np.zeros(count, np.float32)
    np.maximum.at(edges, owners[before_gap], values[before_gap])
    return edges
