"""Finding the classes and splits in a folder from the names of the folders below it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from apexctl.data.sources.listing import EMPTY_CLASS, Entry, Listing, Split, class_name, split_named, split_within
from apexctl.data.sources.parts import GROUND_TRUTH, drop_unsorted, good_name, product_entries
from apexctl.data.sources.walk import Folder, walk

_MASKS = re.compile(r"((train|val|test)[ _-])?(masks?|gt|labels?|annotations?|segmentations?|xyz)", re.IGNORECASE)
_IMAGES = re.compile(r"((train|val|test)[ _-]|jpeg)?(images?|imgs?|rgb)", re.IGNORECASE)
_MASK_OF = re.compile(r"(.+?)[ _.-](mask|gt|seg|segmentation)([ _-]?\d+)?", re.IGNORECASE)

Skipped = list[tuple[Path, str]]


def drop_masks(folder: Folder, skipped: Skipped, in_product: bool = False) -> Folder:
    """A folder named "mask" holds masks beside "images", and is a class beside "no_mask"."""
    names = [child.path.name for child in folder.children]
    in_product = in_product or (any(map(split_named, names)) and bool(good_name(folder.path)))
    beside_images = any(map(_IMAGES.fullmatch, names)) or sum(bool(split_named(name)) for name in names) > 1
    among_parts = any(name.lower() in ("train", "test", "good") for name in names)
    kept = []
    for child, name in zip(folder.children, names, strict=True):
        inner = {each.path.name for each in child.children}
        mirrors = bool(inner) and not child.images and inner <= set(names)
        truth = GROUND_TRUTH.fullmatch(name) and (beside_images or among_parts)
        if not (truth or (_MASKS.fullmatch(name) and (beside_images or mirrors))):
            kept.append(drop_masks(child, skipped, in_product))
        elif child.all_images() and not (truth and in_product):
            skipped.append((child.path, "a folder of masks"))
    folder.children = kept

    stems = {image.stem for image in folder.images}
    masks = {image for image in folder.images if (twin := _MASK_OF.fullmatch(image.stem)) and twin[1] in stems}
    if 3 * len(masks) >= len(folder.images):  # a lone "face_mask" beside "face" is a picture
        skipped += [(mask, "a mask beside its picture") for mask in sorted(masks)]
        folder.images = [image for image in folder.images if image not in masks]
    return folder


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


def read_folder(root: Path, shown_as: str, *, to_judge: bool = False) -> Listing:
    """Every image below `root`, sorted by path. Names start with `shown_as` in place of `root`."""
    skipped: Skipped = []
    tree = drop_masks(walk(root, skipped, to_judge=to_judge), skipped)
    if not to_judge:
        drop_unsorted(tree, skipped)
    placed = {entry.path: entry for entry in _entries(_unwrap(tree), skipped)}

    def name(path: Path) -> str:
        return str(Path(shown_as, *path.parts[len(root.parts) :]))

    paths = sorted(tree.all_images(), key=str)
    entries = [replace(placed[path], name=name(path)) if path in placed else Entry(path, name(path)) for path in paths]
    return Listing(entries, [(name(path), reason) for path, reason in skipped])
