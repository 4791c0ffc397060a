"""The small grey picture by which an image is compared."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from PIL import Image

from apexctl.data.images import decode
from apexctl.data.images.decode import Pixels
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.data.vector_cache import VectorCache
from apexctl.errors import ImageError
from apexctl.progress import Reporter

SIDE = 64
_STRIP, _LONGEST = 3, 32  # long side over short side


def thumbnail(content: bytes) -> Pixels:
    """The whole frame in grey bytes [SIDE, SIDE]. A strip keeps its shape, and lies on its side: [SIDE, more]."""
    # A JPEG decoded at just the size needed is aliased, and its shifted copy is aliased differently.
    image = decode.load(content, 2 * SIDE)[0]
    if (aspect := min(max(image.size) / min(image.size), _LONGEST)) < _STRIP:
        return np.array(Image.fromarray(decode.Decoder(SIDE, "whole").pixels(image)).convert("L"))
    strip = Image.fromarray(decode.Decoder(round(SIDE * math.sqrt(aspect)), "own").pixels(image)).convert("L")
    if strip.height > strip.width:
        strip = strip.transpose(Image.Transpose.TRANSPOSE)
    return np.array(strip.resize((round(SIDE * aspect), SIDE)))


def is_strip(small: Pixels) -> bool:
    return bool(small.shape[1] > SIDE)


def squeezed(small: Pixels) -> Pixels:
    """A thumbnail as a square."""
    return np.array(Image.fromarray(small).resize((SIDE, SIDE))) if is_strip(small) else small


def read_thumbnails(samples: Sequence[Sample], reporter: Reporter) -> tuple[list[str], list[Pixels]]:
    """The sorted digests that a file or the cache still has, and their thumbnails."""
    paths = defaultdict(list)
    for sample in samples:
        paths[sample.digest].append(sample.path)

    with VectorCache(f"square-thumbnails-{SIDE}-{decode.VERSION}", reporter) as cache:
        cached = cache.get([digest for digest in paths if digest in cache])

        def read(digest: str) -> Pixels | None:
            if digest in cached:
                return cached[digest]["thumbnail"]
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
                    if digest not in cached and not is_strip(small):  # the cache holds rows of one shape
                        cache.put(digest, {"thumbnail": small})
                advance()
    return list(found), list(found.values())
