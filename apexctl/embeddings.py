"""What an encoder makes of images."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = TypeVar("Array", bound=Any)
Other = TypeVar("Other", bound=Any)

HOTTEST_IN_FORMAT_2 = 10
"""The entries of `hottest` in a run of that format."""


@dataclass(frozen=True)
class Embeddings(Generic[Array]):
    """NumPy arrays or tensors with a row for each image. An encoder fills the fields that it has.

    Graphs, caches and a run's files all call the values by these names.
    """

    h: Array
    """The backbone's feature [N, D]."""
    patch_mean: Array | None = None
    """A transformer's mean patch token [N, D]."""
    texture: Array | None = None
    """The mean patch token of a transformer's middle layers [N, D]."""
    centre: Array | None = None
    """The same, over the middle ninth of the picture [N, D]."""
    layout: Array | None = None
    """The same, with each entry from one ninth of the picture [N, D]."""
    turns: Array | None = None
    """h of each quarter turn of the image [N, 4, D]."""
    tokens: Array | None = None
    """Every patch's tokens [N, depths, H, W, D], while patch prototypes are being learnt."""
    hottest: Array | None = None
    """The few highest values of `heat`, highest first."""
    hottest_tokens: Array | None = None
    """Those patches' tokens [N, few, depths · D]."""
    heat: Array | None = None
    """How unlike any good patch each patch is [N, H, W]. It is positive; zeros fill up a smaller grid."""

    @classmethod
    def among(cls, values: Mapping[str, Array]) -> Self:
        """The embeddings in a mapping that may hold other things too."""
        return cls(**{field.name: values[field.name] for field in fields(cls) if field.name in values})

    def named(self) -> dict[str, Array]:
        """The fields that are filled."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def map(self, function: Callable[[Array], Other]) -> "Embeddings[Other]":
        return Embeddings(**{name: function(value) for name, value in self.named().items()})

    def grid(self, row: int = 0) -> Array:
        """One image's heat [H, W], without the zeros that fill it up."""
        assert self.heat is not None
        heat = self.heat[row]
        return heat[: int((heat[:, 0] != 0).sum()), : int((heat[0] != 0).sum())]

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, rows: Any) -> "Embeddings[Array]":
        """Some of the images, by a slice, a mask or a list of rows."""
        return self.map(lambda value: value[rows])


Arrays = Embeddings[NDArray[Any]]


def concatenate(parts: Iterable[Arrays]) -> Arrays:
    """The images of all the parts, in order."""
    named = [part.named() for part in parts]
    return Embeddings(**{name: join_rows([part[name] for part in named]) for name in named[0]})


def join_rows(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """Arrays one below the other. Rows that are smaller than the largest are filled up with zeros."""
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) > 1:
        largest = np.max(list(shapes), axis=0)
        arrays = [np.pad(array, [(0, 0), *((0, gap) for gap in largest - array.shape[1:])]) for array in arrays]
    return np.concatenate(arrays)
