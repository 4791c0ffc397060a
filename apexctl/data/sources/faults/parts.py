"""MVTec's layout for inspected parts: good ones to train on, and test folders named after their defects."""

import re
from collections.abc import Iterator
from pathlib import Path

from apexctl.data.sources.faults.words import names_good
from apexctl.data.sources.listing import Entry, Split, class_name, split_named
from apexctl.data.sources.walk import Folder, subfolders

GROUND_TRUTH = re.compile(r"ground[ _-]?truth", re.IGNORECASE)


def _split(folder: Path) -> Split | None:
    return split_named(folder.name.removesuffix("_public"))


def good_name(product: Path) -> str | None:
    """What a product calls its good parts, which are all that it trains on. None for any other kind of folder."""
    inside = subfolders(product)
    splits = {_split(folder): folder for folder in inside}
    if "train" not in splits:
        return None
    trained = [folder.name for folder in subfolders(splits["train"])]
    tested = [folder.name for folder in subfolders(splits["test"])] if "test" in splits else []
    if not trained:
        return next(filter(names_good, tested), None)
    # Under any other name, the good parts are the tested kind that has no masks.
    masked = {kind.name for folder in inside if GROUND_TRUTH.fullmatch(folder.name) for kind in subfolders(folder)}
    unmasked = masked and trained[0] in set(tested) - masked and not any(map(names_good, tested))
    return trained[0] if len(trained) == 1 and (names_good(trained[0]) or unmasked) else None


def holds_one_product(folder: Path) -> bool:
    """Whether it is a product's folder, or a wrapper around one."""
    inside = subfolders(folder)
    return any(map(good_name, [folder, *inside] if len(inside) == 1 else [folder]))


def drop_unsorted(folder: Folder, skipped: list[tuple[Path, str]]) -> None:
    """In a product, a picture outside the training split and the test folders may be good or faulty."""
    if not (any(_split(child.path) == "train" for child in folder.children) and good_name(folder.path)):
        for child in folder.children:
            drop_unsorted(child, skipped)
        return
    reason = "in a product, but not sorted as good or faulty"
    skipped += [(child.path, reason) for child in folder.filled_children() if not _split(child.path)]
    folder.children = [child for child in folder.children if _split(child.path)]
    for part in (folder, *(child for child in folder.children if _split(child.path) == "test")):
        skipped += [(image, reason) for image in part.images]
        part.images = []


def product_entries(product: Folder, good: str, *, among_others: bool) -> Iterator[Entry]:
    """The images in a product's splits, still unnamed. Among other products, its labels start with its name."""
    own = class_name(product.path.name)
    good_label, prefix = (own, f"{own}/") if among_others else (class_name(good), "")
    for part in product.children:
        if not (split := _split(part.path)):
            continue
        yield from (Entry(image, "", good_label if split == "train" else None, split) for image in part.images)
        for kind in part.children:
            name = kind.path.name
            fault = None if name.lower() == good.lower() or names_good(name) else prefix + class_name(name)
            yield from (Entry(image, "", fault or good_label, split, fault=fault) for image in kind.all_images())
