"""Images identified by their content, and seeded choices among them that ignore names and containers."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from apexctl.data.images.decode import load, read_file
from apexctl.data.images.levels import GUESS
from apexctl.data.parallel import in_parallel
from apexctl.data.sources.listing import Entry, report_skipped
from apexctl.data.vector_cache import Row, VectorCache
from apexctl.errors import ImageError
from apexctl.progress import Reporter

_MEASURED = ("short_side", "long_side", "white")


@dataclass(frozen=True, slots=True)
class Sample:
    """A file that could be read. Its sides are known only once it has been decoded.

    `original` is the digest that stands for the picture, if this is one of several near-copies.
    `white` is the value that was guessed to be white, in a file of more than 8 bits.
    The files of its `mask` together mark where a faulty image is faulty.
    `group_name` is what its group is called, and `group_id` the digest that stands for that group.
    """

    path: Path
    name: str
    label: str | None
    digest: str
    short_side: int = 0
    long_side: int = 0
    original: str | None = None
    group_name: str | None = None
    group_id: str | None = None
    white: int = 0
    mask: tuple[Path, ...] = ()

    @property
    def picture(self) -> str:
        """Equal for all the copies of one picture."""
        return self.original or self.digest

    @property
    def group(self) -> str:
        """Equal for all that must stay on one side of a split or fold: a picture's copies, or a scene's frames."""
        return self.group_id or self.picture


def identify(entries: Sequence[Entry], reporter: Reporter, *, decode: bool) -> list[Sample | None]:
    """Hash each file; None, with a warning, for one that cannot be read.

    With `decode`, an image never seen before is also decoded, so that no damaged file reaches a split.
    """
    with VectorCache("sides-and-white", reporter) as cache:

        def inspect(entry: Entry) -> tuple[str, Row | None] | ImageError:
            try:
                content, digest = read_file(entry.path)
                return digest, _sides(content) if decode and digest not in cache else None
            except ImageError as error:
                return error

        results, sides = [], {}
        with reporter.task("Reading images", len(entries)) as advance:
            for result in in_parallel(inspect, entries, chunk=32):
                results.append(result)
                if isinstance(result, tuple) and result[1] is not None:
                    sides[result[0]] = result[1]
                    cache.put(result[0], sides[result[0]])
                advance()
        sides |= cache.get([result[0] for result in results if isinstance(result, tuple) and result[0] in cache])

    pairs = list(zip(entries, results, strict=True))
    report_skipped(((entry.where, str(r)) for entry, r in pairs if isinstance(r, ImageError)), reporter)
    known = {digest: dict(zip(_MEASURED, values["sides"].tolist(), strict=True)) for digest, values in sides.items()}
    return [
        None
        if isinstance(r, ImageError)
        else Sample(e.path, e.name, e.label, r[0], group_name=e.group, **known.get(r[0], {}))
        for e, r in pairs
    ]


def _sides(content: bytes) -> Row:
    reduced, short = load(content, 1)
    long = round(short * max(reduced.size) / min(reduced.size))
    return {"sides": np.array([short, long, reduced.info.get(GUESS, 0)])}


def report_depths(samples: Iterable[Sample], reporter: Reporter) -> None:
    depths = Counter(sample.white.bit_length() for sample in samples if sample.white)
    if len(depths) > 1:
        found = ", ".join(f"{count:,} as {bits} bits" for bits, count in sorted(depths.items()))
        reporter.warn(
            f"These deep images do not state their depth, and their brightest values read differently: {found}. If one "
            "camera took them all, some now look four times too bright or more. Convert them to 8 bits on one scale."
        )


def one_of_each(samples: Iterable[Sample]) -> list[Sample]:
    """The first copy of each picture."""
    first: dict[str, Sample] = {}
    for sample in samples:
        first.setdefault(sample.picture, sample)
    return list(first.values())


def shuffled(samples: Iterable[Sample], purpose: str, seed: int) -> list[Sample]:
    """An order that depends only on content and seed. Copies of one image are neighbours."""
    return sorted(
        samples, key=lambda s: (hashlib.sha256(f"{purpose}:{seed}:{s.digest}".encode()).digest(), s.label or "")
    )


def by_class(samples: Iterable[Sample]) -> dict[str | None, list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.label].append(sample)
    return groups


def subset(samples: Iterable[Sample], limit: int | None, seed: int, *, keep_shares: bool = False) -> list[Sample]:
    """At most `limit` samples; a smaller subset lies within a larger one. Classes can keep their shares."""
    ordered = shuffled(samples, "subset", seed)
    if keep_shares:
        place = {s: (i + 0.5) / len(group) for group in by_class(ordered).values() for i, s in enumerate(group)}
        ordered.sort(key=place.__getitem__)
    return ordered[:limit]
