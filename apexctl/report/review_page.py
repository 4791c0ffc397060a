"""The page on which a user marks images as known or unfamiliar, and saves the table that `teach` takes."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from apexctl.data.sources.tables.corrections import COLUMNS
from apexctl.progress import Reporter
from apexctl.report.page import write_page
from apexctl.report.thumbnails import Picture, thumbnails

PREVIEW = 4
"""A cluster shows this many pictures until it is opened."""
MOST_ERRORS = 200
SIDE_WITH_MAP, _SIDE, _SIDE_BESIDE = 1024, 640, 160  # in pixels


@dataclass(frozen=True)
class Card:
    """One image to review. `cells` are its own in the table; without them it cannot be marked."""

    picture: Picture
    name: str
    facts: str
    cells: dict[str, str]
    map: Picture | None = None
    beside: Sequence[Picture] = ()
    suggested: str | None = None


@dataclass(frozen=True)
class Group:
    """With a `title`, a cluster, which can be marked as one."""

    cards: Sequence[Card]
    title: str = ""


@dataclass(frozen=True)
class Section:
    title: str
    explanation: str
    groups: Sequence[Group] = field(default_factory=list)


def grouped(clusters: Iterable[Sequence[Card]]) -> Iterator[Group]:
    """Each cluster of several cards as a group, and the single cards between them side by side."""
    for single, run in groupby(clusters, key=lambda cards: len(cards) == 1):
        if single:
            yield Group([cards[0] for cards in run])
        else:
            yield from (Group(cards, f"{len(cards):,} images that look alike") for cards in run)


def write_review(
    template: str,
    output: Path,
    sections: Sequence[Section],
    errors: Sequence[tuple[str, str]],
    reporter: Reporter,
    *,
    run: Path | None = None,
    **context: Any,
) -> None:
    """Write a template that extends review.html. `errors` has the name and cause of each unreadable file."""
    cards = [card for section in sections for group in section.groups for card in group.cards]
    side = SIDE_WITH_MAP if any(card.map for card in cards) else _SIDE
    large = thumbnails(
        (each for card in cards for each in (card.picture, card.map) if each), side, "original", reporter
    )
    small = thumbnails((each for card in cards for each in card.beside), _SIDE_BESIDE, "original", reporter)
    write_page(
        template,
        output,
        script="review.js",
        sections=[section for section in sections if section.groups],
        errors=errors[:MOST_ERRORS],
        large=large,
        sources=small,
        missing=[*large.values(), *small.values()].count(None),
        suggests=any(card.suggested for card in cards),
        command=shlex.join(["apexctl", "teach", "corrections.csv", *(["--run", str(run)] if run else [])]),
        columns=COLUMNS,
        preview=PREVIEW,
        **context,
    )
