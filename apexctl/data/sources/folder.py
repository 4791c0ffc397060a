"""Finding the classes and splits in a folder from the names of the folders below it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from apexctl.data.sources.faults.mask_files import Skipped, take_masks
from apexctl.data.sources.faults.parts import drop_unsorted, good_name, product_entries
from apexctl.data.sources.listing import EMPTY_CLASS, Entry, Listing, Split, class_name, split_named, split_within
from apexctl.data.sources.walk import Folder, walk


def _unwrap(folder: Folder) -> Folder:
    """Step into a lone folder that holds the classes or splits, but not into a lone class."""
    while len(children := folder.filled_children()) == 1 and not split_named(children[0].path.name):
        inner = children[0]
        if len(inner.all_images()) <= 2 * (len(inner.images) + len(folder.images)):
            break
        folder = inner
    return folder


def _splits(folder: Folder) -> list[tuple[Folder, Split, str | None]]:
    """The folders that are splits, each with the class of its loose images if its name gives one.

    "train" is a split beside another split, and a class beside "bus" and "car". A longer name is a split only beside
    its twin: "seg_train" beside "seg_test", but not "freight_train" beside "test_tube".
    """
    children = folder.filled_children()
    named = [(child, split) for child in children if (split := split_named(child.path.name))]
    if len(named) >= min(2, len(children)):
        return [(_same_named_child(child), split, None) for child, split in named]
    families: dict[str, list[tuple[Folder, Split]]] = {}
    for child in children:
        split, rest = split_within(child.path.name)
        if split:
            families.setdefault(rest, []).append((child, split))
    twins = {rest: family for rest, family in families.items() if {split for _, split in family} > {"train"}}
    return [
        (_same_named_child(child), split, class_name(rest) if len(twins) > 1 else None)
        for rest, family in twins.items()
        for child, split in family
    ]


def _same_named_child(folder: Folder) -> Folder:
    """Unpacking train.zip often gives train/train/."""
    children = folder.filled_children()
    return children[0] if [child.path.name for child in children] == [folder.path.name] else folder


def _class_entries(folder: Folder, split: Split | None) -> Iterator[Entry]:
    """A class may hold splits of its own, or be a product among others."""
    if split is None and (good := folder.children and good_name(folder.path)):
        yield from product_entries(folder, good, among_others=True)
        return
    inner = _splits(folder) if split is None and len(folder.children) > 1 else []
    splits = {image: own for part, own, _ in inner for image in part.all_images()}
    label = class_name(folder.path.name)
    yield from (Entry(image, "", label, splits.get(image, split)) for image in folder.all_images())


def _entries(top: Folder, skipped: Skipped) -> Iterator[Entry]:
    if good := good_name(top.path):
        yield from product_entries(top, good, among_others=False)
        return
    whole: list[tuple[Folder, Split | None, str | None]] = [(top, None, None)]
    for folder, split, label in [*_splits(top)] or whole:
        yield from (Entry(image, "", label, split) for image in folder.images)
        for child in folder.children:
            yield from _class_entries(child, split)
            if not child.images and not child.filled_children():
                skipped.append((child.path, EMPTY_CLASS))


def read_folder(root: Path, shown_as: str, *, to_judge: bool = False, videos: bool = False) -> Listing:
    """Every image below `root`, sorted by path. Names start with `shown_as` in place of `root`."""
    skipped: Skipped = []
    tree = walk(root, skipped, to_judge=to_judge, videos=videos)
    masks = take_masks(tree, skipped, to_judge=to_judge)
    if not to_judge:
        drop_unsorted(tree, skipped)
    placed = {entry.path: entry for entry in _entries(_unwrap(tree), skipped)}

    def name(path: Path) -> str:
        return str(Path(shown_as, *path.parts[len(root.parts) :]))

    paths = sorted(tree.all_images(), key=str)
    entries = [
        replace(placed.get(path) or Entry(path, ""), name=name(path), mask=tuple(masks.get(path, ()))) for path in paths
    ]
    return Listing(entries, [(name(path), reason) for path, reason in skipped])
