"""Images to features: decoded ahead, shared out between the processes, cached, and returned in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from apexctl.data.images.decode import Pixels, decode, read_file
from apexctl.data.parallel import in_parallel
from apexctl.data.samples import Sample
from apexctl.data.sources.listing import report_skipped
from apexctl.data.vector_cache import VectorCache
from apexctl.engine.processes import current_world
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.models.encoder import Encoder
from apexctl.progress import Reporter

Outcome = tuple[str, Tensor] | ImageError


@dataclass(frozen=True)
class Extractor:
    """A function from uint8 pixels [B, S, S, 3] to tensors [B, …]. `key` identifies it in the cache."""

    function: Callable[[Tensor], Tensor]
    decode_size: int
    batch_size: int
    key: str

    @classmethod
    def of(cls, encoder: Encoder) -> "Extractor":
        encoder.to(current_world().device).eval()
        return cls(encoder.encode, encoder.decode_size, encoder.batch_size, encoder.fingerprint())

    def stream(self, paths: Sequence[Path], title: str, reporter: Reporter) -> Iterator[list[Outcome]]:
        """Batch by batch and in order, each file's digest and vector, or why it has none.

        A file is always read and hashed, so a replaced image can never be given its predecessor's features.
        """
        world, size = current_world(), self.batch_size
        mine = (path for index, path in enumerate(paths) if index // size % world.size == world.rank)
        with VectorCache(self.key, reporter) as cache, reporter.task(title, len(paths)) as advance:

            def load(path: Path) -> tuple[str, Pixels | None] | ImageError:
                try:
                    content, digest = read_file(path)
                    return digest, None if digest in cache else decode(content, self.decode_size)
                except ImageError as error:
                    return error

            loaded = in_parallel(load, mine, chunk=max(8, size // 4))
            for _ in range(0, len(paths), size * world.size):
                for outcomes, fresh in world.collect(self._encode(list(islice(loaded, size)), cache)):
                    for digest, vector in fresh.items() if world.is_main else ():
                        cache.put(digest, vector)
                    advance(len(outcomes))
                    yield outcomes

    def _encode(
        self, batch: list[tuple[str, Pixels | None] | ImageError], cache: VectorCache
    ) -> tuple[list[Outcome], dict[str, Tensor]]:
        readable = [item for item in batch if not isinstance(item, ImageError)]
        new = {digest: pixels for digest, pixels in readable if pixels is not None}
        vectors = cache.get([digest for digest, pixels in readable if pixels is None])
        if new:
            vectors.update(zip(new, self.function(torch.from_numpy(np.stack(list(new.values())))), strict=True))
        # A view of a row would take its whole batch along to every other process.
        vectors = {digest: vector.clone() for digest, vector in vectors.items()}
        outcomes = [item if isinstance(item, ImageError) else (item[0], vectors[item[0]]) for item in batch]
        return outcomes, {digest: vectors[digest] for digest in new}

    def _outcomes(self, samples: Sequence[Sample], title: str, reporter: Reporter) -> list[Outcome]:
        batches = self.stream([sample.path for sample in samples], title, reporter)
        return [outcome for batch in batches for outcome in batch]

    def exactly(self, samples: Sequence[Sample], title: str, reporter: Reporter) -> Tensor:
        """Vectors [N, …] for images that must still be what they were when the splits were made."""
        vectors = []
        for sample, outcome in zip(samples, self._outcomes(samples, title, reporter), strict=True):
            if isinstance(outcome, ImageError) or outcome[0] != sample.digest:
                raise InputError(f"{sample.name} changed while it was being read. Run the command again.")
            vectors.append(outcome[1])
        return torch.stack(vectors)

    def readable(self, samples: Sequence[Sample], name: str, reporter: Reporter) -> tuple[list[Sample], Tensor]:
        """The samples that can be read, and their vectors. The others are reported."""
        pairs = list(zip(samples, self._outcomes(samples, f"Encoding {name}", reporter), strict=True))
        report_skipped(((sample.name, str(o)) for sample, o in pairs if isinstance(o, ImageError)), reporter)
        good = [(sample, *outcome) for sample, outcome in pairs if not isinstance(outcome, ImageError)]
        if not good:
            raise InputError(f"None of the images of {name} can be read. Check that they are still there and whole.")
        if changed := [sample.name for sample, digest, _ in good if digest != sample.digest]:
            reporter.warn(f"Since training, {counted(len(changed), 'file')} of {name} changed: {some(changed, 3)}")
        return [sample for sample, _, _ in good], torch.stack([vector for _, _, vector in good])
