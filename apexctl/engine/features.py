"""Features of many files: shared out between the processes, and cached."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import report_skipped
from apexctl.data.splits import Splits
from apexctl.data.vector_cache import VectorCache
from apexctl.engine.processes import current_world
from apexctl.errors import InputError, counted, some
from apexctl.extraction import Encoded, Extractor, decoder_of
from apexctl.models.encoder import Encoder, build_encoder, in_int8
from apexctl.progress import Reporter
from apexctl.recipe import Recipe


def starting_encoder(recipe: Recipe, splits: Splits, reporter: Reporter) -> Encoder:
    """The recipe's encoder before training, in the arithmetic that suits this device."""
    encoder = build_encoder(recipe, splits.size_for(recipe), reporter=reporter)
    return in_int8(encoder, recipe, current_world().device, reporter)


@dataclass(frozen=True)
class SharedExtractor(Extractor):
    """`key` identifies the function and the decoder in the cache. Without one, nothing is kept."""

    key: str | None
    on_cpu: bool = False

    @classmethod
    def of(cls, encoder: Encoder) -> Self:
        encoder.to(current_world().device).eval()
        return cls(encoder.encode, decoder_of(encoder), encoder.batch_size, encoder.fingerprint(), encoder.is_int8)

    def stream(self, paths: Sequence[Path], title: str, reporter: Reporter) -> Iterator[list[Encoded]]:
        """Every process gets every batch, in order."""
        world, size = current_world(), self.batch_size
        if self.on_cpu and world.device.type != "cpu":
            reporter.note("This run was calibrated on int8 features, which only the CPU computes.")
        mine = (path for index, path in enumerate(paths) if index // size % world.size == world.rank)
        kept = VectorCache(self.key, reporter) if self.key else nullcontext()
        with kept as cache, reporter.task(title, len(paths)) as advance:
            batches = self.batches(mine, cache)
            for _ in range(0, len(paths), size * world.size):
                for batch in world.collect(next(batches, [])):
                    for vector, _, digest, cached in batch:
                        if cache and world.is_main and isinstance(vector, Tensor) and not cached:
                            cache.put(str(digest), vector)
                    advance(len(batch))
                    yield batch

    def _paired(self, samples: Sequence[Sample], title: str, reporter: Reporter) -> Iterator[tuple[Sample, Encoded]]:
        batches = self.stream([sample.path for sample in samples], title, reporter)
        return zip(samples, (image for batch in batches for image in batch), strict=True)

    def each(self, samples: Sequence[Sample], title: str, reporter: Reporter) -> Iterator[Tensor]:
        """A vector for each image, which must still be what it was when the splits were made."""
        for sample, image in self._paired(samples, title, reporter):
            if not isinstance(image.vector, Tensor) or image.digest != sample.digest:
                raise InputError(f"{sample.name} changed while it was being read. Run the command again.")
            yield image.vector

    def exactly(self, samples: Sequence[Sample], title: str, reporter: Reporter) -> Tensor:
        """The vectors of `each`, stacked [N, …]."""
        return torch.stack(list(self.each(samples, title, reporter)))

    def readable(self, samples: Sequence[Sample], name: str, reporter: Reporter) -> tuple[list[Sample], Tensor]:
        """The samples that can be read, and their vectors. The others are reported."""
        pairs = list(self._paired(samples, f"Encoding {name}", reporter))
        report_skipped(((s.name, str(i.vector)) for s, i in pairs if not isinstance(i.vector, Tensor)), reporter)
        good = [(sample, image.digest, image.vector) for sample, image in pairs if isinstance(image.vector, Tensor)]
        if not good:
            raise InputError(f"None of the images of {name} can be read. Check that they are still there and whole.")
        if changed := [sample.name for sample, digest, _ in good if digest != sample.digest]:
            reporter.warn(f"Since training, {counted(len(changed), 'file')} of {name} changed: {some(changed, 3)}")
        return [sample for sample, _, _ in good], torch.stack([vector for _, _, vector in good])
