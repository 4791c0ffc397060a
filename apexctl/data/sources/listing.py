"""What every kind of source is read into: image files, each with its label and split if it has them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from apexctl.errors import counted, some
from apexctl.progress import Reporter

Split = Literal["train", "validation", "test"]
_SPLITS: dict[Split, str] = {
    "train": "train(ing)?",
    "validation": "val|valid|validation|eval|evaluation|calibration",
    "test": "test(ing)?",
}
EMPTY_CLASS = "a class folder with no images"
_BLANK = re.compile("[\u115f\u1160\u2800\u3164\uffa0]")  # they print as spaces, but Unicode calls them letters or signs
_JOINERS = "\u200c\u200d"  # they show only within a word of a joining script, or within an emoji
_INVISIBLE = re.compile(
    f"[\u034f\ufe00-\ufe0f]|(?<![\u0600-\U0010ffff])[{_JOINERS}]+|[{_JOINERS}]+(?![\u0600-\U0010ffff])"
)
_GENERIC = re.compile(r"(jpe?g|png)?(images?|imgs?)?|photos?|pictures?|data(set)?|set|part|shard|batch|chunk|v|all")


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a source's tables; the rest is found.

    A `label_column` of "none" means no labels. `group_column` says which images belong together, as one patient's do.
    With `learn_faulty`, no name, column or mask makes an image faulty, except in the test split of a product.
    `every` is the seconds between the frames that are taken from a video.
    """

    path_column: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    group_column: str | None = None
    learn_faulty: bool = False
    every: float | None = None


@dataclass(frozen=True)
class Reading:
    """One pass over a source. Doubt about labels stops training, and is of no concern to `predict`."""

    options: ReadOptions
    reporter: Reporter
    purpose: Literal["train", "evaluate", "predict", "benchmark"]


@dataclass(frozen=True, slots=True)
class Entry:
    """An image file. `name` is what the user calls it, which for a member of an archive is not its path.

    A faulty image has a `fault`, which names its kind. The files of its `mask` together show where.
    `group` is its cell in the column that `ReadOptions.group_column` names; None if that is empty.
    """

    path: Path
    name: str
    label: str | None = None
    split: Split | None = None
    line: int | None = None
    mask: tuple[Path, ...] = ()
    fault: str | None = None
    group: str | None = None

    @property
    def where(self) -> str:
        """The name for messages, with the line of the table that listed it."""
        return self.name if self.line is None else f"{self.name} on line {self.line}"


@dataclass(frozen=True)
class Listing:
    """A source's images, and the name and reason of everything that was passed over."""

    entries: list[Entry]
    skipped: list[tuple[str, str]] = field(default_factory=list)


def split_named(name: str) -> Split | None:
    """The split that a folder or cell such as "Train", "valid" or "test_set" stands for."""
    for split, pattern in _SPLITS.items():
        if re.fullmatch(rf"({pattern})([ _-]?(set|data|images))?", class_name(name), re.IGNORECASE):
            return split
    return None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def split_within(name: str) -> tuple[Split | None, str]:
    """The one split that a name such as "seg_train" or "val2017" mentions, and the telling words that are left."""
    words = _words(name)
    splits = set(filter(None, map(split_named, words)))
    rest = [word for word in words if not split_named(word) and not _GENERIC.fullmatch(word.lower())]
    return splits.pop() if len(splits) == 1 else None, "_".join(rest)


def are_containers(names: set[str]) -> bool:
    """Whether folders such as "images", or "scans_part_1" and "scans_part_2", hold files without classifying them."""
    rests = {split_within(name)[1] for name in names}
    return len(rests) == 1 and all(any(_GENERIC.fullmatch(word.lower()) for word in _words(name)) for name in names)


def class_name(text: str) -> str:
    """One spelling for names that print alike: accents composed, spaces plain and single, and nothing invisible."""
    if not text.isascii():
        shown = (char for char in text if char in _JOINERS or unicodedata.category(char) != "Cf")
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", _BLANK.sub(" ", "".join(shown))))
    return " ".join(text.split())


def report_skipped(skipped: Iterable[tuple[str, str]], reporter: Reporter) -> None:
    """One warning for each reason, with its count and the first few names."""
    by_reason = defaultdict(list)
    for name, reason in skipped:
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        reporter.warn(f"Skipped {counted(len(names), 'item')} ({reason}): {some(names)}")
