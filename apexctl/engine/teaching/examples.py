"""From what the user marked to the examples of a lesson. One that cannot be used refuses them all."""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from apexctl.data.files import File
from apexctl.data.images.decode import ORIGINAL, digest_of
from apexctl.data.images.in_memory import as_png, pixels_of
from apexctl.data.sources.faults.words import names_good, sort_names
from apexctl.data.sources.listing import Entry, ReadOptions, report_skipped
from apexctl.data.sources.lookup import find_source
from apexctl.data.sources.tables.corrections import Correction, Truth, has_verdicts
from apexctl.engine.known_images import only_known
from apexctl.errors import ImageError, InputError, counted, some
from apexctl.progress import Reporter
from apexctl.run.lessons import Example, Lesson, examples_of
from apexctl.run.record import Run
from apexctl.runtime.frames import items_in_file
from apexctl.runtime.graphs import decoder_of
from apexctl.runtime.items import Item
from apexctl.storage import write_bytes

MOST_EXAMPLES = 2000
_WITH_FRAME = re.compile(r"(.+)#([0-9]{1,12})", re.DOTALL)


class _Claim(NamedTuple):
    example: Example
    where: str


def corrections_for(
    sources: Sequence[str | Path], verdict: Truth, run: Run, options: ReadOptions, reporter: Reporter
) -> Iterator[Correction]:
    """One verdict for every image of some sources. "clip.mp4#120" is a frame, and a class folder gives its class."""
    for source in map(str, sources):
        if not Path(source).exists() and (framed := _WITH_FRAME.fullmatch(source)) and Path(framed[1]).is_file():
            yield Correction(Path(framed[1]), framed[1], source, verdict, frame=int(framed[2]))
            continue
        if has_verdicts(Path(source), options):
            raise InputError(f"{source} has verdicts of its own. Give it before --{verdict}: apexctl teach {source}")
        entries = find_source(source, replace(options, learn_faulty=run.recipe.learn_faulty)).read_described(reporter)
        for entry in only_known(entries, run, reporter) if verdict == "id" else _not_good(entries, run, reporter):
            label = entry.label if verdict == "id" and entry.label in run.classes else None
            yield Correction(entry.path, entry.name, entry.where, verdict, label)


def _not_good(entries: list[Entry], run: Run, reporter: Reporter) -> list[Entry]:
    """A source that tells faulty images from good ones stands for all but the good."""
    if not any(entry.fault for entry in entries):
        return entries
    good = {e for e in entries if not e.fault and (not e.label or e.label in run.classes or names_good(e.label))}
    report_skipped(((entry.name, "good, beside faulty images") for entry in entries if entry in good), reporter)
    return [entry for entry in entries if entry not in good]


def new_examples(
    corrections: Sequence[Correction], lessons: Sequence[Lesson], run: Run, into: Path, reporter: Reporter
) -> list[Example]:
    """The examples that the `lessons` do not have yet. Their images are copied into the run folder `into`."""
    if (total := len(corrections) + len(examples_of(lessons))) > MOST_EXAMPLES:
        raise InputError(
            f"That makes {total:,} examples, and a run takes {MOST_EXAMPLES:,}. Teach a few of each kind of mistake; "
            "many known images belong in the training folder."
        )
    taught = {
        example.digest: _Claim(example, f'"{example.path}" of lesson {lesson.number}')
        for lesson in lessons
        for example in lesson.examples
    }
    claims, faults = dict[str, _Claim](), []
    corrections = _faulty_as_unfamiliar(corrections, run, reporter)
    with reporter.task("Reading the examples", len(corrections)) as advance:
        for correction, content in _contents(corrections, decoder_of(run.record.encoder or {}).version):
            advance()
            if isinstance(content, ImageError):
                faults.append(f"{correction.where}: {content}")
                continue
            name = correction.name + (f"#{correction.frame}" if correction.frame is not None else "")
            example = Example(name, digest_of(content), correction.verdict, _class(correction, run))
            earlier = claims.get(example.digest) or taught.get(example.digest)
            if earlier:
                _check_agreement(earlier, _Claim(example, correction.where), example.digest not in claims)
            if not earlier or (example.class_ and not earlier.example.class_):
                claims[example.digest] = _Claim(example, correction.where)
                write_bytes(example.file(into), content)
    if faults:
        raise InputError(
            f"Nothing was taught, as {counted(len(faults), 'example')} cannot be used: {some(faults, 3, '; ')}. "
            "Mend those, or leave them out."
        )
    if repeated := len(corrections) - len(claims):
        reporter.note(f"Passed over {counted(repeated, 'image')} that had been given already.")
    return [claim.example for claim in claims.values()]


def _faulty_as_unfamiliar(corrections: Sequence[Correction], run: Run, reporter: Reporter) -> list[Correction]:
    """An audit suggests "bad" as it does any other label. To a run that does not learn that class, it means OOD."""
    if not (others := {each.class_ for each in corrections if each.class_} - set(run.classes)):
        return list(corrections)
    by_name = {name for name, is_fault in sort_names([{*others, *run.classes}]).items() if is_fault}
    splits = run.read_splits()
    faults = others & (by_name | {sample.label for sample in splits.faulty + splits.left_out})
    if names := [each.name for each in corrections if each.class_ in faults]:
        reporter.note(f"Images of a faulty or left-out class are taught as unfamiliar: {some(names, 3)}.")
    return [replace(each, verdict="ood", class_=None) if each.class_ in faults else each for each in corrections]


def _class(correction: Correction, run: Run) -> str | None:
    if not run.has_classes or correction.class_ is None:
        return None
    if correction.class_ not in run.classes:
        similar = difflib.get_close_matches(correction.class_, run.classes, 1)
        raise InputError(
            f'{correction.where}: the run has no class "{correction.class_}". '
            + (
                f'Did you mean "{similar[0]}"?'
                if similar
                else f"It has {some(run.classes, 10)}; a new one needs `train`."
            )
        )
    return correction.class_


def _check_agreement(earlier: _Claim, later: _Claim, was_taught: bool) -> None:
    first, second = earlier.example, later.example
    if first.verdict != second.verdict:
        difference = f'"{first.verdict}" and "{second.verdict}"'
    elif first.class_ and second.class_ and first.class_ != second.class_:
        difference = f'the classes "{first.class_}" and "{second.class_}"'
    else:
        return
    way_out = (
        "If that lesson is wrong, take it back with --undo NUMBER." if was_taught else "Keep the one that is right."
    )
    raise InputError(
        f"Nothing was taught: {earlier.where} and {later.where} are the same image, but have {difference}. {way_out}"
    )


def _contents(corrections: Sequence[Correction], version: int) -> Iterator[tuple[Correction, bytes | ImageError]]:
    """Each one's image as the bytes of a file. A video is gone through once, however many of its frames are wanted."""
    by_file: dict[Path, dict[int | None, list[Correction]]] = {}
    for correction in corrections:
        by_file.setdefault(correction.path, {}).setdefault(correction.frame, []).append(correction)
    for path, wanted in by_file.items():
        cause = "the file has no such frame"
        for item in items_in_file(File.local(path, path.name), version):
            if item.frame is not None and None in wanted:
                cause = f'the file has several frames; name one in a "frame" column, or as in "{path.name}#0"'
                break
            for correction in wanted.pop(item.frame, []) + (wanted.pop(0, []) if item.frame is None else []):
                yield correction, _content(item, correction.digest)
            if not wanted:
                break
        yield from ((correction, ImageError(cause)) for lost in wanted.values() for correction in lost)


def _content(item: Item, reviewed: str | None) -> bytes | ImageError:
    try:
        image = item.load()
        pixels = pixels_of(image, ORIGINAL)
    except ImageError as error:
        return error
    if isinstance(image, bytes) and item.frame is None:
        changed = reviewed not in (None, digest_of(image))
        return ImageError("the file has changed since it was reviewed") if changed else image
    return as_png(pixels)
