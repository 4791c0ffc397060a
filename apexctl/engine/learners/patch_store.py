"""The training images' patches, gathered in one pass and held in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import torch
from torch import Tensor

from apexctl.method.patches.heat import heat_of
from apexctl.method.patches.prototypes import (
    HeldOutPatches,
    PatchFit,
    PatchPrototypes,
    distances_without,
    fit_patch_prototypes,
)

MOST_PATCHES = 2**17
"""Prototypes are fitted to this many patches, drawn evenly from all of the images."""
MOST_KEPT_WHOLE = 320
"""The first images keep all their tokens, to be judged by prototypes that did not see them."""
_AT_ONCE = 2**13  # patches


class PatchStore:
    """A sample of every image's patches in memory, and all those of the first images in a scratch `file`."""

    def __init__(self, images: int, file: IO[bytes], seed: int) -> None:
        self._share, self._images, self._file = max(1, MOST_PATCHES // images), images, file
        self._generator, self._starts = torch.Generator().manual_seed(seed), list[int]()
        self._drawn, self._counts = torch.empty(0), list[int]()

    def add(self, tokens: Tensor) -> None:
        """Take the next image's tokens [depths, H, W, D]."""
        tokens, filled = tokens.half(), sum(self._counts)
        patches = tokens.flatten(1, 2)
        if not self._counts:  # small tensors kept one by one would pin the freed memory of each image's tokens
            self._drawn = tokens.new_empty(len(tokens), self._share * self._images, tokens.shape[-1])
        picked = torch.randperm(patches.shape[1], generator=self._generator)[: self._share]
        self._drawn[:, filled : filled + len(picked)] = patches[:, picked]
        self._counts.append(len(picked))
        if self.kept_whole < MOST_KEPT_WHOLE:
            self._starts.append(self._file.tell())
            np.save(self._file, tokens.numpy())

    @property
    def kept_whole(self) -> int:
        return len(self._starts)

    def whole(self, row: int) -> Tensor:
        """The tokens [depths, H, W, D] of one of the first images. Ask only when all have been added."""
        self._file.seek(self._starts[row])
        return torch.from_numpy(np.load(self._file))

    def sample(self) -> tuple[Tensor, Tensor]:
        """The patches that were drawn [depths, P, D], and the image that each came from [P]."""
        return self._drawn[:, : sum(self._counts)], torch.repeat_interleave(torch.tensor(self._counts))


class FittedPatches:
    """The prototypes of a store's images, which can also judge without any one of the images' `groups` [N].

    A group can be taken out of the Gaussians, but not out of clusters that it helped to form, and those would give it
    less heat than a new image gets. So each half of the groups forms clusters, and is judged by those of the other.
    """

    def __init__(self, store: PatchStore, groups: Tensor, seed: int) -> None:
        self._drawn, self._images = store.sample()
        self._image_groups, self._seed = groups, seed

    def fit(self, trusted: Tensor) -> None:
        """Learn afresh, from the `trusted` images [N] alone."""
        self._rows = torch.where(trusted[self._images])[0]
        self._groups = self._image_groups[self._images[self._rows]]
        names, sizes = self._groups.unique(return_counts=True)
        self._first_half = names[sizes.argsort(descending=True, stable=True)[::2]]
        first = torch.isin(self._groups, self._first_half)
        self._by_half = [self._fit_depths(half.nonzero()[:, 0]) for half in (first, ~first) if half.any()]

    def _fit_depths(self, forming: Tensor) -> list[PatchFit]:
        return [fit_patch_prototypes(depth[self._rows].float(), self._seed, forming) for depth in self._drawn]

    @property
    def prototypes(self) -> Sequence[PatchPrototypes]:
        return [fit.prototypes for fit in self._by_half[0]]

    @property
    def can_leave_out(self) -> bool:
        """Whether some patches remain when any one group is left out."""
        return len(self._by_half) > 1

    def heats_without(self, images: Iterable[tuple[int, Tensor]]) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each image's row and tokens [depths, H, W, D], with its heat [H, W] by prototypes that lack its group.

        It is fastest when the images of a group come in a row.
        """
        batch, patches = list[tuple[int, Tensor]](), 0
        for row, tokens in images:
            batch.append((row, tokens))
            if (patches := patches + tokens[0, ..., 0].numel()) >= _AT_ONCE:
                yield from self._judge(batch)
                batch, patches = [], 0
        yield from self._judge(batch) if batch else ()

    def _judge(self, batch: Sequence[tuple[int, Tensor]]) -> Iterator[tuple[int, Tensor, Tensor]]:
        patches = torch.cat([tokens.flatten(1, 2) for _, tokens in batch], dim=1)
        sizes = [tokens[0, ..., 0].numel() for _, tokens in batch]
        groups = self._image_groups[[row for row, _ in batch]].repeat_interleave(torch.tensor(sizes))
        heat = torch.cat(list(map(self._heat, patches.split(2 * _AT_ONCE, dim=1), groups.split(2 * _AT_ONCE))))
        for (row, tokens), own in zip(batch, heat.split(sizes), strict=True):
            yield row, tokens, own.view(tokens.shape[1:3])

    def _heat(self, patches: Tensor, groups: Tensor) -> Tensor:
        """The heat [P] of patches [depths, P, D], each without the one of `groups` [P]."""
        first, heat = torch.isin(groups, self._first_half), torch.empty(len(groups))
        for fits, judged in zip(self._by_half, (~first, first), strict=True):
            if judged.any():
                heat[judged] = self._heat_by(fits, patches[:, judged], groups[judged])
        return heat

    def _heat_by(self, fits: Sequence[PatchFit], patches: Tensor, groups: Tensor) -> Tensor:
        names, sizes = groups.unique_consecutive(return_counts=True)
        owns, distances = [torch.where(self._groups == name)[0] for name in names], []
        for x, drawn, fit in zip(patches, self._drawn, fits, strict=True):
            parts = zip(x.float().split(sizes.tolist()), owns, strict=True)
            cases = [HeldOutPatches(part, drawn[self._rows[own]].float(), fit.clusters[own]) for part, own in parts]
            distances.append(torch.cat(distances_without(fit, cases)))
        return heat_of(distances)
