"""The one way from images to features: decoded ahead on threads, encoded in batches, and returned in order."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from apexctl.data.images.decode import Decoder, Pixels, read_file
from apexctl.data.images.in_memory import ImageInput, pixels_of
from apexctl.data.parallel import in_parallel
from apexctl.data.vector_cache import VectorCache
from apexctl.errors import ImageError
from apexctl.models.encoder import Encoder


class Encoded(NamedTuple):
    """An image's vector, or why it has none. Only a file has a `path` and a `digest`."""

    vector: Tensor | ImageError
    path: str | None = None
    digest: str | None = None
    cached: bool = False


class _Loaded(NamedTuple):
    pixels: Pixels | ImageError | None
    """None if the cache has the image's vector."""
    path: str | None = None
    digest: str | None = None


def decoder_of(encoder: Encoder) -> Decoder:
    return Decoder(encoder.decode_size, encoder.frame, encoder.decoding, encoder.cell)


@dataclass(frozen=True)
class Extractor:
    """`function` maps uint8 pixels [B, H, W, 3] to tensors [B, …]."""

    function: Callable[[Tensor], Tensor]
    decoder: Decoder
    batch_size: int

    def batches(self, images: Iterable[ImageInput], cache: VectorCache | None = None) -> Iterator[list[Encoded]]:
        """A file is always read and hashed, so a replaced image can never be given its predecessor's features."""
        loaded = in_parallel(partial(self._load, cache), images, chunk=max(8, self.batch_size // 4))
        while batch := list(islice(loaded, self.batch_size)):
            yield self._encode(batch, cache)

    def _load(self, cache: VectorCache | None, image: ImageInput) -> _Loaded:
        path = None
        try:
            if not isinstance(image, str | os.PathLike):
                return _Loaded(pixels_of(image, self.decoder))
            content, digest = read_file(Path(path := os.fspath(image)))
            return _Loaded(None if cache and digest in cache else self.decoder(content), path, digest)
        except ImageError as error:
            return _Loaded(error, path)

    def _encode(self, batch: list[_Loaded], cache: VectorCache | None) -> list[Encoded]:
        stored = cache.get([str(item.digest) for item in batch if item.pixels is None]) if cache else {}
        new = [item.pixels for item in batch if isinstance(item.pixels, np.ndarray)]
        of_one_shape = (torch.from_numpy(np.stack(list(alike))) for _, alike in groupby(new, key=np.shape))
        fresh = (row for pixels in of_one_shape for row in self.function(pixels))

        def vector(item: _Loaded) -> Tensor | ImageError:
            if isinstance(item.pixels, ImageError):
                return item.pixels
            # A view of a row would take its whole batch along to every other process.
            return (stored[str(item.digest)] if item.pixels is None else next(fresh)).clone()

        return [Encoded(vector(item), item.path, item.digest, cached=item.pixels is None) for item in batch]
