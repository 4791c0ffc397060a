"""The training images, decoded once: in memory if they are few, else in a memory-mapped file."""

import hashlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
from filelock import FileLock

from apexctl.data.cache_entries import hold
from apexctl.data.images.decode import Decoder, Pixels, read_file
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.data.vector_cache import VERSION
from apexctl.errors import ImageError, InputError
from apexctl.locations import cache_root
from apexctl.progress import Reporter
from apexctl.storage import discard_drafts, staged

IN_MEMORY_BYTES = 2**30


def decode_all(samples: Sequence[Sample], decoder: Decoder, reporter: Reporter) -> Pixels:
    """Pixels [N, size, size, 3] in the order of `samples`."""
    shape = (len(samples), decoder.size, decoder.size, 3)
    if math.prod(shape) <= IN_MEMORY_BYTES:
        images = np.empty(shape, np.uint8)
        for index, pixels in enumerate(_decoded(samples, decoder, reporter)):
            images[index] = pixels
        return images

    key = hashlib.sha256(repr((decoder, [sample.digest for sample in samples])).encode()).hexdigest()[:32]
    path = cache_root() / f"pixels-v{VERSION}" / f"{key}.bytes"
    hold(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists() or path.stat().st_size != math.prod(shape):
            reporter.note(f"Keeping {math.prod(shape) / 2**30:.1f} GiB of decoded images in {path.parent}")
            discard_drafts(path)
            with staged(path) as draft, draft.open("wb") as file:
                file.writelines(pixels.tobytes() for pixels in _decoded(samples, decoder, reporter))
    return np.memmap(path, np.uint8, "r", shape=shape)


def _decoded(samples: Sequence[Sample], decoder: Decoder, reporter: Reporter) -> Iterator[Pixels]:
    def one(sample: Sample) -> Pixels:
        try:
            content, digest = read_file(sample.path)
            if digest == sample.digest:
                return decoder(content)
        except ImageError:
            pass
        raise InputError(f"{sample.name} changed while it was being read. Run the command again.")

    with reporter.task("Decoding images", len(samples)) as advance:
        for pixels in in_parallel(one, samples, chunk=32):
            advance()
            yield pixels
