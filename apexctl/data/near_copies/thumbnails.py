"""The small grey picture by which an image is compared, and the filters that are applied to it."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from apexctl.data.images import decode
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.data.vector_cache import VectorCache
from apexctl.errors import ImageError
from apexctl.progress import Reporter

SIDE = 64


def thumbnail(content: bytes) -> Tensor:
    """The whole frame in grey bytes [SIDE, SIDE]."""
    # A JPEG decoded at just the size needed is aliased, and its shifted copy is aliased differently.
    pixels = decode.Decoder(SIDE, "whole").pixels(decode.load(content, 2 * SIDE)[0])
    return torch.from_numpy(np.array(Image.fromarray(pixels).convert("L")))


def read_thumbnails(samples: Sequence[Sample], reporter: Reporter) -> tuple[list[str], list[Tensor]]:
    """The sorted digests that a file or the cache still has, and their thumbnails."""
    paths = defaultdict(list)
    for sample in samples:
        paths[sample.digest].append(sample.path)

    with VectorCache(f"thumbnails-{SIDE}-{decode.VERSION}", reporter) as cache:
        cached = cache.get([digest for digest in paths if digest in cache])

        def read(digest: str) -> Tensor | None:
            if digest in cached:
                return cached[digest]
            for path in paths[digest]:
                with contextlib.suppress(ImageError):
                    content, now = decode.read_file(path)
                    if now == digest:
                        return thumbnail(content)
            return None

        found, digests = {}, sorted(paths)
        with reporter.task("Making thumbnails", len(digests)) as advance:
            for digest, small in zip(digests, in_parallel(read, digests, chunk=32), strict=True):
                if small is not None:
                    found[digest] = small
                    if digest not in cached:
                        cache.put(digest, small)
                advance()
    return list(found), list(found.values())


@functools.cache
def _gaussian(side: int, sigma: float, step: int) -> Tensor:
    centres = torch.arange(0, side, step) + (step - 1) / 2
    exponents = -((centres[:, None] - torch.arange(side)) ** 2) / (2 * sigma**2)
    return exponents.masked_fill(exponents < -10, -torch.inf).softmax(1)  # denormal weights would be slow


def blur(images: Tensor, sigma: float, step: int = 1) -> Tensor:
    """A Gaussian blur of square images, of which every `step`-th pixel is kept."""
    weights = _gaussian(images.shape[-1], sigma, step)
    return weights @ (images @ weights.T)


def relief(thumbnails: Tensor) -> Tensor:
    """Half-size pictures with the local brightness and contrast taken out, so that exposure hardly matters."""
    small = blur(thumbnails.float(), 1.2, step=2)
    detail = small - blur(small, 2.0)
    energy = blur(detail**2, 2.5)
    return detail / (energy + 0.25 * (energy * window(SIDE // 2)).mean((1, 2), keepdim=True) + 0.25).sqrt()


@functools.cache
def window(side: int) -> Tensor:
    """Weights that fade to the border, where shifted copies differ."""
    fade = torch.sin(torch.pi * (torch.arange(side) + 0.5) / side)
    return fade[:, None] * fade
