"""The groups that a folder shows by itself: in its subfolders, its names or their order.

None of these is taken on trust. If images are independent, the one that looks most like an image shares its folder,
or follows it, only as often as chance has it. A way of grouping is believed if that happens far more often.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from statistics import median
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from apexctl.data.near_copies.thumbnails import squeezed
from apexctl.data.samples import Sample, one_of_each
from apexctl.data.splits.groups import path_of, telling_folders

Indices = NDArray[np.int64]
Namer = Callable[[Sample], str]

_LEAST_EXCESS, _LEAST_DEVIATIONS = 0.25, 4.0  # over chance: as a share of the images, and in standard deviations
_FEWEST_NUMBERED, _FEWEST_NAMED, _SMALL_GROUP, _LARGE_GROUP = 5, 10, 12, 100
_NEXT_TO, _FEWEST_BLOCKS, _SMALLEST_BLOCK, _FIRST_BLOCK, _CLEAN_CUT = 3, 10, 6, 16, 0.2
_MOST_PROBES, _CHUNK, _SIDE = 1024, 64, 16
_TOKEN, _SEPARATOR = re.compile(r"\d+|[^\W\d_]+"), re.compile(r"[_\-. ]+")


@dataclass(frozen=True)
class Shown:
    """How a folder shows its groups, and the name of each sample's; `kinds` look alike, but may be kinds of picture."""

    by: Literal["subfolders", "names", "order", "content"]
    name_of: Callable[[Sample], str | None] = lambda sample: None
    kinds: list[str] = field(default_factory=list)


def find_shown_groups(samples: Sequence[Sample], thumbnails: Mapping[str, ArrayLike], by_label: bool) -> Shown:
    """Search the training images, given a grey thumbnail for each digest."""
    ordered = sorted((sample for sample in samples if sample.digest in thumbnails), key=_in_name_order)
    pictures = one_of_each(ordered)
    if len(pictures) < 2:
        return Shown("content")
    looks = np.stack([_look(squeezed(np.asarray(thumbnails[sample.digest]))) for sample in pictures])
    classes = _strata([sample.label if by_label else None for sample in pictures])
    probes, nearest = _nearest(looks, classes)

    believed = []
    for by, namer in _candidates(by_label):
        names = [namer(sample) for sample in pictures]
        if excess := _excess_within(names, classes, probes, nearest):
            sizes = Counter(zip(names, (sample.label if by_label else None for sample in pictures), strict=True))
            merits = (_are_individuals(names, list(sizes.values())), median(sizes.values()) <= _LARGE_GROUP, excess)
            believed.append((merits, by, namer, names))
    kinds = [""] * len(pictures)
    if believed:
        (individuals, *_), by, namer, kinds = max(believed, key=lambda each: each[0])
        if individuals:
            return Shown(by, partial(_if_named, namer))

    doubtful = sorted(set(kinds)) if believed else []
    runs = _strata([(sample.label, kind) for sample, kind in zip(pictures, kinds, strict=True)])
    if not _follow_each_other(runs, *_nearest(looks, runs)):
        return Shown("content", kinds=doubtful)
    blocks = [block for run in runs for block in np.split(run, _cuts(looks[run]))]
    block_of = {pictures[index].picture: f"from {pictures[block[0]].name}" for block in blocks for index in block}
    return Shown("order", lambda sample: block_of.get(sample.picture), doubtful)


def _if_named(namer: Namer, sample: Sample) -> str | None:
    """None for a name that lacks the telling part, as those of a test split often do."""
    name = namer(sample)
    return None if not name or name.endswith("/") else name


def _in_name_order(sample: Sample) -> list[str]:
    """As a file manager sorts: frame 9 comes before frame 10."""
    return [piece.zfill(24) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", sample.name)]


def _look(thumbnail: ArrayLike) -> NDArray[np.float32]:
    """A unit vector of the picture's coarse layout, which exposure hardly changes."""
    pixels = np.asarray(thumbnail, np.float32)
    step = len(pixels) // _SIDE
    coarse = np.log(pixels.reshape(_SIDE, step, _SIDE, step).mean(axis=(1, 3)) + 8).ravel()
    coarse -= coarse.mean()
    return np.asarray(coarse / (np.linalg.norm(coarse) + 1e-6), np.float32)


def _strata(keys: Sequence[Hashable]) -> list[Indices]:
    """The ascending indices of each key."""
    found = defaultdict(list)
    for index, key in enumerate(keys):
        found[key].append(index)
    return [np.array(indices) for indices in found.values()]


def _nearest(looks: NDArray[np.float32], strata: Sequence[Indices]) -> tuple[Indices, Indices]:
    """Some of the images, and for each the one of its stratum that looks most like it."""
    rng, share = np.random.default_rng(0), min(1.0, _MOST_PROBES / len(looks))
    probes, nearest = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for members in (members for members in strata if len(members) > 1):
        drawn, others = rng.permutation(len(members))[: math.ceil(share * len(members))], looks[members]
        for rows in np.split(drawn, range(_CHUNK, len(drawn), _CHUNK)):
            closeness = others[rows] @ others.T
            closeness[np.arange(len(rows)), rows] = -np.inf
            probes.append(members[rows])
            nearest.append(members[closeness.argmax(axis=1)])
    return np.concatenate(probes), np.concatenate(nearest)


def _excess(hits: NDArray[np.bool_], chances: NDArray[np.float64]) -> float:
    """The share of hits beyond what chance gives, or 0 if that is small or may be luck."""
    beyond = float(hits.sum() - chances.sum())
    # Nearest neighbours often come in mutual pairs, which doubles the variance.
    luck = _LEAST_DEVIATIONS * math.sqrt(2 * (chances * (1 - chances)).sum())
    return beyond / len(hits) if beyond > max(luck, _LEAST_EXCESS * len(hits)) else 0.0


def _excess_within(names: Sequence[str], strata: Sequence[Indices], probes: Indices, nearest: Indices) -> float:
    group, chances = np.unique(names, return_inverse=True)[1], np.zeros(len(names))
    for members in strata:
        _, own, sizes = np.unique(group[members], return_inverse=True, return_counts=True)
        chances[members] = (sizes[own] - 1) / max(1, len(members) - 1)
    return _excess(group[probes] == group[nearest], chances[probes])


def _follow_each_other(strata: Sequence[Indices], probes: Indices, nearest: Indices) -> bool:
    count = sum(map(len, strata))
    place, chances = np.zeros(count, np.int64), np.zeros(count)
    for members in strata:
        place[members] = before = np.arange(len(members))
        chances[members] = (before.clip(max=_NEXT_TO) + before[::-1].clip(max=_NEXT_TO)) / max(1, len(members) - 1)
    return bool(_excess(abs(place[probes] - place[nearest]) <= _NEXT_TO, chances[probes]))


def _are_individuals(names: Sequence[str], sizes: Sequence[int]) -> bool:
    """Whether new images will show other groups than these, as with patients, and not the same, as with breeds.

    A kind of picture that is held out whole looks foreign, and would raise the threshold until nothing is flagged.
    """
    numbered = [bool(re.search(r"\d", name.rstrip("/").rpartition("/")[2])) for name in set(names)]
    if 2 * sum(numbered) > len(numbered):
        return len(sizes) >= _FEWEST_NUMBERED
    return len(sizes) >= _FEWEST_NAMED and median(sizes) <= _SMALL_GROUP


def _candidates(by_label: bool) -> Iterator[tuple[Literal["subfolders", "names"], Namer]]:
    """Ways of naming a sample's group: a folder above it, or its folder with a part of its name."""

    def folder(sample: Sample, level: int = 1) -> str:
        return "/".join(telling_folders(path_of(sample).parts[:-level], sample, by_label))

    def without_ending(sample: Sample, count: int) -> str:
        stem = path_of(sample).stem
        ends = [token.end() for token in _TOKEN.finditer(stem)]
        return f"{folder(sample)}/{stem[: ends[-count - 1]] if len(ends) > count else ''}"

    def field_at(sample: Sample, place: int) -> str:
        fields = _SEPARATOR.split(path_of(sample).stem)
        return f"{folder(sample)}/{fields[place] if -len(fields) <= place < len(fields) else ''}"

    yield from (("subfolders", partial(folder, level=level)) for level in (2, 1))
    yield from (("names", partial(without_ending, count=count)) for count in (4, 3, 2, 1))
    yield from (("names", partial(field_at, place=place)) for place in (0, 1, 2, -1))


def _cuts(looks: NDArray[np.float32]) -> list[int]:
    """Where to cut images in name order into blocks: the shortest blocks whose ends fall on changes of scene.

    Images that drift, as a video's frames do, have no such changes, and get the longest blocks allowed.
    """
    fewest = min(_FEWEST_BLOCKS, len(looks) // _SMALLEST_BLOCK)
    if fewest < 2:
        return []
    across, count = _likeness_across(looks, 0), len(looks) // _FIRST_BLOCK
    while True:
        count = max(count, fewest)
        edges = ((np.arange(count) + 0.5) * len(looks) / count).round().astype(int).tolist()
        cuts = [start + int(across[start:end].argmin()) for start, end in pairwise(edges)]
        apart = _likeness_across(looks, len(looks) // count).mean()
        if count == fewest or across[cuts].mean() - apart <= _CLEAN_CUT * (across.mean() - apart):
            return cuts
        count //= 2


def _likeness_across(looks: NDArray[np.float32], gap: int) -> NDArray[np.float32]:
    """For each place, the best match between the few images before it and the few that start `gap` later."""
    lags = range(1, 2 * _NEXT_TO)
    later = {lag: np.einsum("ij,ij->i", looks, np.roll(looks, -lag - gap, axis=0)) for lag in lags}
    matches = [np.roll(later[back + on], back) for back in range(1, _NEXT_TO + 1) for on in range(_NEXT_TO)]
    return np.asarray(np.max(matches, axis=0), np.float32)
