"""The known and out-of-distribution images that an evaluation uses."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from apexctl.data.benchmarks.catalogue import GROUPS
from apexctl.data.benchmarks.openood import OPENOOD_GROUPS, PROTOCOLS, Lists
from apexctl.data.samples import Sample, by_class, identify, subset
from apexctl.data.sources.listing import Entry, ReadOptions
from apexctl.data.sources.lookup import Source, find_source
from apexctl.data.splits import Splits
from apexctl.data.splits.faulty import faulty_samples, set_faulty_aside
from apexctl.engine.known_images import only_known
from apexctl.engine.located import located_splits, read_options
from apexctl.errors import InputError, counted, some
from apexctl.progress import SILENT, Reporter
from apexctl.run.lessons import not_taught
from apexctl.run.record import Run

LEFT_OUT = "left-out"
_DEFAULT = ReadOptions()


@dataclass(frozen=True)
class ImageSets:
    """`faults` names the OOD sets that are kinds of fault in the run's own data set."""

    known: list[Sample]
    ood: dict[str, list[Sample]]
    faults: list[str] = field(default_factory=list)


def groups_of(names: Sequence[str | Path], dataset: str) -> dict[str, list[str]]:
    """Those of `names` that stand for a group, each with its sets' names."""
    groups = {group: list(members) for group, members in GROUPS.get(dataset, {}).items()}
    if lists := Lists.of(dataset):
        groups |= {group: list(lists.members(group)) for group in OPENOOD_GROUPS}
    return {name: groups[name] for name in map(str, names) if name in groups}


def or_default(names: Sequence[str | Path], dataset: str, has_left_out: bool) -> list[str]:
    """The names that were given; else what suits the run, if anything does."""
    if names or has_left_out:
        return list(map(str, names or [LEFT_OUT]))
    return list(OPENOOD_GROUPS) if Lists.of_training_list(dataset) else ["far"] if dataset in GROUPS else []


def resolve_ood(
    names: Sequence[str | Path], dataset: str, has_left_out: bool, options: ReadOptions = _DEFAULT
) -> dict[str, Source | None]:
    """Each OOD set's source by the name to show; None stands for the classes left out."""
    if not (names := or_default(names, dataset, has_left_out)):
        raise InputError(
            "Name the out-of-distribution images with --ood FOLDER. If you have none, train with "
            "--leave-out CLASS and then use --ood left-out."
        )
    groups, lists, sources = GROUPS.get(dataset, {}), Lists.of(dataset), dict[str, Source | None]()
    for name in names:
        if name in groups:
            sources |= {member: find_source(member) for member in groups[name]}
        elif name in OPENOOD_GROUPS and lists:
            sources |= {shown: find_source(lists.path(member)) for shown, member in lists.members(name).items()}
        elif name in OPENOOD_GROUPS:
            raise InputError(f"{name} needs a run on {some(PROTOCOLS)}, by name or from its train_NAME.txt.")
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
    dataset, has_left_out = run.record.dataset, bool(run.recipe.leave_out)
    splits, seed = located_splits(run, reporter), run.recipe.sampling_seed
    faulty, ood = [] if ood else _own_faulty(run, splits, reporter), or_default(ood, dataset, has_left_out)
    sources = {} if faulty and not has_left_out else resolve_ood(ood, dataset, has_left_out, options)
    lists = Lists.of(dataset) if known is None and set(ood) & set(OPENOOD_GROUPS) else None
    known = lists.path(lists.known) if lists else known

    known_images = splits.test
    if known is not None:
        entries = find_source(known, replace(options, learn_faulty=run.recipe.learn_faulty)).read_held_out(reporter)
        entries = only_known(_named_classes(entries, run) if lists else entries, run, reporter)
        known_images = [sample for sample in identify(entries, reporter, decode=False) if sample]
        trained = {sample.digest for sample in splits.train}
        if seen := sum(sample.digest in trained for sample in known_images):
            reporter.warn(f"{known} holds {counted(seen, 'training image')}, which flatters the figures.")
    elif not known_images or not any(sample.path.exists() for sample in known_images):
        raise InputError("This run has no test images, or they have moved. Name some known images with --id SOURCE.")

    sets = {str(kind): subset(samples, limit, seed) for kind, samples in sorted(by_class(faulty).items(), key=str)}
    faults = list(sets)
    for name, source in sources.items():
        most = limit or (source.benchmark.sample if source and source.benchmark else None)
        sets[name] = subset(_ood_samples(source, reporter) if source else splits.left_out, most, seed)
    known_images = not_taught(known_images, run.folder, reporter)
    sets = {name: left for name, samples in sets.items() if (left := not_taught(samples, run.folder, reporter))}
    if not (known_images and sets):
        raise InputError("The run has been taught all of these images, so they cannot test it. Give others.")
    faults = [name for name in faults if name in sets]
    _warn_of_overlap([*known_images, *splits.train, *splits.calibration], sets, reporter)
    if run.has_maps and sets and not any(sample.mask for samples in sets.values() for sample in samples):
        reporter.note("There are no pixel figures, as no mask was found for the OOD images.")
    return ImageSets(subset(known_images, id_limit or limit, seed, keep_shares=id_limit is not None), sets, faults)


def _ood_samples(source: Source, reporter: Reporter) -> list[Sample]:
    """A source's faulty images if it has any, since the rest are then good; else all that it holds out."""
    entries = source.read_held_out(reporter)
    if not (faulty := [entry for entry in entries if entry.fault]):
        return [sample for sample in identify(entries, reporter, decode=False) if sample]
    if others := len(entries) - len(faulty):
        reporter.note(
            f"Taking the {counted(len(faulty), 'faulty image')} of {source.shown_as} as OOD, not the other {others:,}."
        )
    return faulty_samples(faulty, reporter)


def _warn_of_overlap(known: list[Sample], sets: dict[str, list[Sample]], reporter: Reporter) -> None:
    digests = {sample.digest for sample in known}
    for name, samples in sets.items():
        if both := [sample.name for sample in samples if sample.digest in digests]:
            reporter.warn(
                f"{name} has {counted(len(both), 'image')} that the known images have too, which lowers the figures: "
                f"{some(both, 3)}. Keep each on one side."
            )


def _named_classes(entries: list[Entry], run: Run) -> list[Entry]:
    """In OpenOOD's lists a label is the class's place among the sorted names."""
    numbers, names = {entry.label for entry in entries}, sorted({*run.classes, *run.recipe.leave_out})
    if Lists.of_training_list(run.record.dataset) or not run.recipe.labels:
        return entries
    by_number = {str(number): name for number, name in enumerate(names)}
    if numbers != set(by_number):
        raise InputError(
            f"OpenOOD's known images have {counted(len(numbers), 'class')} and this run has {len(names):,}, so their "
            "labels cannot be matched. Train on every class, or name the known images with --id SOURCE."
        )
    return [replace(entry, label=by_number[str(entry.label)]) for entry in entries]


def _own_faulty(run: Run, splits: Splits, reporter: Reporter) -> list[Sample]:
    """The faulty images of the run's data set. It is listed again, as faults and masks may have been added since."""
    with suppress(InputError):
        source = find_source(run.record.dataset, read_options(run.recipe))
        if source.benchmark is None and (splits.faulty or run.has_maps or source.has_parts_layout()):
            entries = source.read_held_out(SILENT) if run.recipe.learn_faulty else source.read(SILENT)
            return faulty_samples(set_faulty_aside(entries, run.recipe)[1], reporter)
    return [sample for sample in splits.faulty if sample.path.exists()]
