"""A source's faulty images: never learnt, and kept as the run's OOD set."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from apexctl.data.samples import Sample, identify
from apexctl.data.sources.faults.words import names_good
from apexctl.data.sources.listing import Entry, class_name
from apexctl.errors import InputError, counted, some
from apexctl.progress import Reporter

if TYPE_CHECKING:
    from apexctl.recipe import Recipe

_FLAG = "--learn-faulty"
_FEW_CLASSES = 12


def set_faulty_aside(entries: Sequence[Entry], recipe: Recipe) -> tuple[list[Entry], list[Entry]]:
    """The entries that may be learnt or left out, and the faulty ones of the classes that are learnt.

    A training folder that the user names in --classes or --leave-out is an ordinary class.
    """
    wanted, unwanted = ({class_name(name) for name in names} for names in (recipe.classes, recipe.leave_out))
    classes = {entry.label for entry in entries if not entry.fault}
    named = (wanted | unwanted) & {entry.label for entry in entries if entry.split in ("train", None)} - classes
    unused = {name for name in classes if name in unwanted or (wanted and name not in wanted)}
    ordinary, faulty = [], []
    for entry in entries:
        if not entry.fault or entry.label in named:
            ordinary.append(replace(entry, fault=None) if entry.fault else entry)
        elif (entry.fault.rpartition("/")[0] or "/") not in unused:
            faulty.append(entry)
    return ordinary, faulty


def faulty_samples(faulty: Sequence[Entry], reporter: Reporter) -> list[Sample]:
    """Those that can be read, each with its fault as its label, and with its mask."""
    samples = identify(faulty, reporter, decode=True) if faulty else []
    return [replace(s, label=entry.fault, mask=entry.mask) for entry, s in zip(faulty, samples, strict=True) if s]


def report_faulty(ordinary: Sequence[Entry], faulty: Sequence[Entry], shown_as: str, reporter: Reporter) -> None:
    """Say what is taken for faulty, and refuse a source that has nothing else."""
    if not faulty:
        return
    kinds = Counter(entry.fault for entry in faulty)
    listed = some(f"{kind}: {count:,}" if len(kinds) > 1 else str(kind) for kind, count in kinds.most_common())
    found = f"{counted(len(faulty), 'faulty image')} ({listed})"
    if not ordinary:
        raise InputError(f"{shown_as} has only {found}. Give good ones to learn from; or to learn these, add {_FLAG}.")
    learnable = any(entry.split in ("train", None) for entry in faulty)
    reporter.note(
        f"{shown_as} has {found}. Faulty images are not learnt: `apexctl score` tests on them."
        + (f" To learn them as known ones, add {_FLAG}." if learnable else "")
    )


def warn_of_unsorted(classes: Sequence[str], recipe: Recipe, reporter: Reporter) -> None:
    """Whatever stands beside "good" may be a fault under a name that is on no list."""
    good, others = ([name for name in classes if names_good(name) == wanted] for wanted in (True, False))
    if good and 0 < len(others) < _FEW_CLASSES and not (recipe.classes or recipe.learn_faulty):
        reporter.warn(
            f'Learning {some(others)} as known, like "{good[0]}", so such images will not be flagged. If they are '
            f"faulty, add --leave-out with their names; if not, {_FLAG} ends this warning."
        )


def without_faulty_copies(known: Sequence[Sample], faulty: Sequence[Sample], reporter: Reporter) -> list[Sample]:
    """A file that is filed both as good and as faulty counts as faulty."""
    digests = {sample.digest for sample in faulty}
    if both := [sample.name for sample in known if sample.digest in digests]:
        reporter.warn(f"Taking {counted(len(both), 'image')} as faulty, being filed as good too: {some(both, 3)}")
    return [sample for sample in known if sample.digest not in digests]
