"""The one way from items to embeddings: loaded, decoded and encoded ahead on threads, and returned in order."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from apexctl.data.images.decode import Decoder, Pixels, digest_of
from apexctl.data.images.in_memory import pixels_of
from apexctl.data.parallel import as_they_come, in_parallel
from apexctl.data.vector_cache import VectorCache
from apexctl.embeddings import Arrays, Embeddings
from apexctl.errors import ImageError
from apexctl.hardware import compute_threads
from apexctl.runtime.items import Item
from apexctl.runtime.tiles import encode_picture

Result = TypeVar("Result")


class Encoder(Protocol):
    """Maps decoded pixels to embeddings."""

    @property
    def decoder(self) -> Decoder:
        """How its pixels are made."""

    @property
    def batch_size(self) -> int | None:
        """Images to give it at once. With None, each of several threads gives it one at a time."""

    @property
    def cache_key(self) -> str | None:
        """Identifies its weights, arithmetic and decoder. With None, its embeddings are not cached."""

    def encode(self, pixels: Pixels) -> Arrays:
        """The embeddings of uint8 pixels [B, H, W, 3]."""


@dataclass(frozen=True)
class FunctionEncoder:
    """An `Encoder` made of its parts."""

    encode: Callable[[Pixels], Arrays]
    decoder: Decoder
    batch_size: int | None
    cache_key: str | None = None


class Encoded(NamedTuple):
    """One image's embeddings, or why it has none. Only the bytes of a file have a `digest`."""

    embeddings: Arrays | ImageError
    digest: str | None = None
    cached: bool = False


class _Loaded(NamedTuple):
    item: Item
    pixels: Pixels | Arrays | ImageError
    """The embeddings instead, if the cache has them."""
    digest: str | None = None


def encode_items(
    encoder: Encoder,
    items: Iterable[Item],
    then: Callable[[Item, Encoded], Result],
    *,
    cache: VectorCache | None = None,
    live: bool = False,
) -> Iterator[Result]:
    """What `then` makes of each item and its embeddings. With `live`, no result waits for a later item."""
    load = partial(_load, encoder.decoder, cache)

    def finish(batch: list[_Loaded]) -> list[Result]:
        return [then(each.item, encoded) for each, encoded in zip(batch, _encode(encoder, batch), strict=True)]

    def alone(item: Item) -> Result:
        return finish([load(item)])[0]

    # A picture's tiles are shared among the cores, so few such large pictures need be held at once.
    tiled = encoder.decoder.pitch is not None
    workers = 1 if encoder.batch_size else 1 + compute_threads() // 8 if tiled else compute_threads()
    if live:
        yield from as_they_come(alone, items, workers)
    elif tiled or encoder.batch_size is None:
        yield from in_parallel(alone, items, chunk=1, workers=workers)
    else:
        loaded = in_parallel(load, items, chunk=max(8, encoder.batch_size // 4))
        while batch := list(islice(loaded, encoder.batch_size)):
            yield from finish(batch)


def _load(decoder: Decoder, cache: VectorCache | None, item: Item) -> _Loaded:
    """A file is always read and hashed, so a replaced image can never be given its predecessor's embeddings."""
    try:
        image = item.load()
        digest = digest_of(image) if isinstance(image, bytes) else None
        if cache and digest and digest in cache:
            return _Loaded(item, Embeddings(**cache.get([digest])[digest]).map(lambda array: array[None]), digest)
        return _Loaded(item, pixels_of(image, decoder), digest)
    except ImageError as error:
        return _Loaded(item, error)


def _encode(encoder: Encoder, batch: list[_Loaded]) -> Iterator[Encoded]:
    new = [each.pixels for each in batch if isinstance(each.pixels, np.ndarray)]
    of_one_shape = (encoder.encode(np.stack(list(alike))) for _, alike in groupby(new, key=np.shape))
    # Indexed by a list, so that a row is a copy and does not keep its whole batch alive.
    fresh = (embeddings[[row]] for embeddings in of_one_shape for row in range(len(embeddings)))
    if encoder.decoder.pitch:
        fresh = (encode_picture(encoder, pixels) for pixels in new)
    for _, pixels, digest in batch:
        if isinstance(pixels, np.ndarray):
            yield Encoded(next(fresh), digest)
        else:
            yield Encoded(pixels, digest, cached=isinstance(pixels, Embeddings))
