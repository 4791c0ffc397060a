"""The known and out-of-distribution images that an evaluation uses."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from apexctl.data.benchmarks.catalogue import GROUPS
from apexctl.data.samples import Sample, by_class, identify, of_known_classes, subset
from apexctl.data.sources.listing import Entry, ReadOptions
from apexctl.data.sources.lookup import Source, find_source
from apexctl.engine.open_run import located_splits
from apexctl.errors import InputError, counted
from apexctl.progress import SILENT, Reporter
from apexctl.run.record import Run

LEFT_OUT = "left-out"
_DEFAULT = ReadOptions()


@dataclass(frozen=True)
class ImageSets:
    """`masks` gives the file that marks the defects of an image, by the image's path."""

    known: list[Sample]
    ood: dict[str, list[Sample]]
    masks: dict[Path, Path] = field(default_factory=dict)


def resolve_ood(
    names: Sequence[str | Path], dataset: str, has_left_out: bool, options: ReadOptions = _DEFAULT
) -> dict[str, Source | None]:
    """Each OOD set's source by the name to show; None stands for the classes left out."""
    groups = GROUPS.get(dataset, {})
    if not names and not has_left_out and not groups:
        raise InputError(
            "Name the out-of-distribution images with --ood FOLDER. If you have none, train with "
            "--leave-out CLASS and then use --ood left-out."
        )
    sources: dict[str, Source | None] = {}
    for name in map(str, names or [LEFT_OUT if has_left_out else "far"]):
        if name in groups:
            sources |= {member: find_source(member) for member in groups[name]}
        elif name == LEFT_OUT and has_left_out:
            sources[name] = None
        elif name == LEFT_OUT:
            raise InputError("This run left no class out. Train one with --leave-out CLASS.")
        elif name in ("far", "near") and not Path(name).exists():
            raise InputError(f'This data set has no "{name}" group. Name the sets, as in --ood svhn,textures.')
        else:
            source = find_source(name, options)
            sources[source.shown_as] = source
    return sources


def choose_images(
    run: Run,
    ood: Sequence[str | Path],
    known: str | Path | None,
    limit: int | None,
    id_limit: int | None,
    reporter: Reporter,
    options: ReadOptions = _DEFAULT,
) -> ImageSets:
    faulty = [] if ood else _defective(run)
    sources = {} if faulty else resolve_ood(ood, run.record.dataset, bool(run.recipe.leave_out), options)
    splits, seed = located_splits(run, reporter), run.recipe.sampling_seed

    known_images = splits.test
    if known is not None:
        entries = of_known_classes(find_source(known, options).read_held_out(reporter), run.classes, reporter)
        known_images = [sample for sample in identify(entries, reporter, decode=False) if sample]
        trained = {sample.digest for sample in splits.train}
        if seen := sum(sample.digest in trained for sample in known_images):
            reporter.warn(f"{known} holds {counted(seen, 'training image')}, which flatters the figures.")
    elif not known_images or not any(sample.path.exists() for sample in known_images):
        raise InputError("This run has no test images, or they have moved. Name some known images with --id SOURCE.")

    kinds = by_class(filter(None, identify(faulty, reporter, decode=False))) if faulty else {}
    sets = {str(kind): subset(samples, limit, seed) for kind, samples in kinds.items()}
    for name, source in sources.items():
        samples, most = splits.left_out, limit
        if source:
            samples = [s for s in identify(source.read_held_out(reporter), reporter, decode=False) if s]
            most = limit or (source.benchmark.sample if source.benchmark else None)
        sets[name] = subset(samples, most, seed)
    masks = {entry.path: entry.mask for entry in faulty if entry.mask}
    return ImageSets(subset(known_images, id_limit or limit, seed, keep_shares=id_limit is not None), sets, masks)


def _defective(run: Run) -> list[Entry]:
    """The faulty test images, if the run learnt from inspected parts that are still there."""
    with suppress(InputError):
        if (source := find_source(run.record.dataset)).has_parts_layout():
            return [entry for entry in source.read_held_out(SILENT) if entry.defective]
    return []
