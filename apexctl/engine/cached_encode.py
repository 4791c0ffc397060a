"""Embeddings of many files: shared out between the processes, and cached."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

from apexctl.data.samples import Sample
from apexctl.data.sources.listing import report_skipped
from apexctl.data.vector_cache import VectorCache
from apexctl.embeddings import Arrays, concatenate
from apexctl.engine.launch import Processes
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.progress import Reporter
from apexctl.runtime.encode import Encoded, Encoder, encode_items
from apexctl.runtime.items import Item

_TURN = 16  # the images that a process takes in its turn, if the encoder names no batch size


def remember(images: Iterable[Encoded], cache: VectorCache) -> None:
    """Put into the cache those embeddings of files that did not come from it."""
    for embeddings, digest, cached in images:
        if digest and not (cached or isinstance(embeddings, ImageError)):
            cache.put(digest, embeddings.map(lambda array: array[0]).named())


@dataclass(frozen=True)
class SampleEncoder:
    """Every process gets the embeddings of every sample, in order."""

    encoder: Encoder
    processes: Processes
    reporter: Reporter

    def stream(self, samples: Sequence[Sample], title: str) -> Iterator[Arrays]:
        """One image's embeddings at a time. Each must still be what it was when the splits were made."""
        for sample, image in zip(samples, self._encoded(samples, title), strict=True):
            if isinstance(image.embeddings, ImageError) or image.digest != sample.digest:
                raise InputError(f"{sample.name} changed while it was being read. Run the command again.")
            yield image.embeddings

    def encode(self, samples: Sequence[Sample], title: str) -> Arrays:
        """Those of `stream`, together."""
        return concatenate(self.stream(samples, title))

    def encode_readable(self, samples: Sequence[Sample], name: str) -> tuple[list[Sample], Arrays]:
        """The samples that can be read, and their embeddings. The others are reported."""
        pairs = list(zip(samples, self._encoded(samples, f"Encoding {name}"), strict=True))
        report_skipped(
            ((s.name, str(i.embeddings)) for s, i in pairs if isinstance(i.embeddings, ImageError)), self.reporter
        )
        good = [(s, i.digest, i.embeddings) for s, i in pairs if not isinstance(i.embeddings, ImageError)]
        if not good:
            raise InputError(f"None of the images of {name} can be read. Check that they are still there and whole.")
        if changed := [sample.name for sample, digest, _ in good if digest != sample.digest]:
            self.reporter.warn(f"Since training, {counted(len(changed), 'file')} of {name} changed: {some(changed, 3)}")
        return [sample for sample, _, _ in good], concatenate(embeddings for _, _, embeddings in good)

    def _encoded(self, samples: Sequence[Sample], title: str) -> Iterator[Encoded]:
        processes, size, key = self.processes, self.encoder.batch_size or _TURN, self.encoder.cache_key
        size = 1 if self.encoder.decoder.pitch else size  # the tokens of one tiled picture are large
        mine = (s for index, s in enumerate(samples) if index // size % processes.size == processes.rank)
        kept = VectorCache(key, self.reporter) if key else nullcontext()
        with kept as cache, self.reporter.task(title, len(samples)) as advance:
            items = (Item.of_file(sample.path, sample.name) for sample in mine)
            encoded = encode_items(self.encoder, items, lambda _, image: image, cache=cache)
            for _ in range(0, len(samples), size * processes.size):
                for batch in processes.collect(list(islice(encoded, size))):
                    if cache and processes.is_main:
                        remember(batch, cache)
                    advance(len(batch))
                    yield from batch
