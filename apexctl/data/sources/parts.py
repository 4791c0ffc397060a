"""MVTec's layout for inspected parts: good ones to train on, and test folders named after their defects."""

import re
from collections.abc import Iterator
from pathlib import Path

from apexctl.data.sources.listing import Entry, Split, class_name, split_named
from apexctl.data.sources.walk import Folder, subfolders, walk

_GOOD = re.compile(r"good|ok|normal|nominal|pass|defect[ _-]?free|(no|non)[ _-]?defect(ive|s)?", re.IGNORECASE)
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
        return next(filter(_GOOD.fullmatch, tested), None)
    has_masks = trained[0] in tested and any(GROUND_TRUTH.fullmatch(folder.name) for folder in inside)
    return trained[0] if len(trained) == 1 and (_GOOD.fullmatch(trained[0]) or has_masks) else None


def holds_one_product(folder: Path) -> bool:
    """Whether it is a product's folder, or a wrapper around one."""
    inside = subfolders(folder)
    return any(map(good_name, [folder, *inside] if len(inside) == 1 else [folder]))


def _masks(*places: Path) -> dict[tuple[str, str], Path]:
    """Each mask by its defect and its stem."""
    truths = [folder for place in places for folder in subfolders(place) if GROUND_TRUTH.fullmatch(folder.name)]
    return {
        (defect.name, mask.stem): mask
        for truth in truths
        for defect in subfolders(truth)
        for mask in walk(defect, []).images
    }


def product_entries(product: Folder, good: str, *, among_others: bool) -> Iterator[Entry]:
    """The images in a product's splits, still unnamed. Among other products, its labels start with its name."""
    own = class_name(product.path.name)
    good_label, prefix = (own, f"{own}/") if among_others else (class_name(good), "")
    for part in product.children:
        if not (split := _split(part.path)):
            continue
        masks = _masks(product.path, part.path) if split != "train" else {}
        yield from (Entry(image, "", good_label if split == "train" else None, split) for image in part.images)
        for kind in part.children:
            name = kind.path.name
            defective = name.lower() != good.lower() and not _GOOD.fullmatch(name)
            label = prefix + class_name(name) if defective else good_label
            for image in kind.all_images():
                mask = masks.get((name, f"{image.stem}_mask")) or masks.get((name, image.stem))
                yield Entry(image, "", label, split, mask=mask, defective=defective)
