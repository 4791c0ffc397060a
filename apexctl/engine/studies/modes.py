"""The data of the `modes` study: broad classes whose true number of modes is known."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from scipy.stats import spearmanr

from apexctl.data.samples import by_class, subset
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.engine.open_run import Plan
from apexctl.errors import InputError, counted
from apexctl.progress import Reporter
from apexctl.recipe import Settings
from apexctl.storage import staged

KINDS, UNSEEN = 5, "unseen"
CIFAR100_GROUPS = {
    "aquatic_mammals": "beaver dolphin otter seal whale",
    "fish": "aquarium_fish flatfish ray shark trout",
    "flowers": "orchid poppy rose sunflower tulip",
    "food_containers": "bottle bowl can cup plate",
    "fruit_and_vegetables": "apple mushroom orange pear sweet_pepper",
    "household_electrical_devices": "clock keyboard lamp telephone television",
    "household_furniture": "bed chair couch table wardrobe",
    "insects": "bee beetle butterfly caterpillar cockroach",
    "large_carnivores": "bear leopard lion tiger wolf",
    "large_man-made_outdoor_things": "bridge castle house road skyscraper",
    "large_natural_outdoor_scenes": "cloud forest mountain plain sea",
    "large_omnivores_and_herbivores": "camel cattle chimpanzee elephant kangaroo",
    "medium_mammals": "fox porcupine possum raccoon skunk",
    "non-insect_invertebrates": "crab lobster snail spider worm",
    "people": "baby boy girl man woman",
    "reptiles": "crocodile dinosaur lizard snake turtle",
    "small_mammals": "hamster mouse rabbit shrew squirrel",
    "trees": "maple_tree oak_tree palm_tree pine_tree willow_tree",
    "vehicles_1": "bicycle bus motorcycle pickup_truck train",
    "vehicles_2": "lawn_mower rocket streetcar tank tractor",
}


def _groups(classes: Sequence[str], shown_as: str, reporter: Reporter) -> dict[str, Sequence[str]]:
    official = {name: kinds.split() for name, kinds in CIFAR100_GROUPS.items()}
    whole: dict[str, Sequence[str]] = {name: kinds for name, kinds in official.items() if set(kinds) <= set(classes)}
    if len(whole) > 1:
        return whole
    if len(classes) < 2 * KINDS:
        raise InputError(
            f"The modes study merges classes in groups of {KINDS}, and needs two groups. {shown_as} has "
            f"{counted(len(classes), 'class')}: use a set with {2 * KINDS} or more, such as cifar100."
        )
    reporter.note(f"{shown_as} has no official groups, so its classes are taken {KINDS} at a time, in order.")
    return {f"group {i + 1}": classes[KINDS * i : KINDS * (i + 1)] for i in range(len(classes) // KINDS)}


def merge_classes(plan: Plan, table: Path, reporter: Reporter) -> tuple[Plan, dict[str, int]]:
    """The plan on broad classes, which are listed in `table`; and the number of kinds in each.

    The groups keep 1 to 5 of their kinds in turn, and the other kinds are left out. Every broad class has as many
    training images as the next, so that its size cannot give its count away.
    """
    splits = make_splits(plan.source, plan.recipe.with_settings({"calibration_fraction": 0}), reporter)
    groups = _groups(splits.classes, plan.source.shown_as, reporter)
    train, test = by_class(splits.train), by_class(splits.test)
    counts = {name: 1 + index % KINDS for index, name in enumerate(groups)}
    size = min(len(train[kind]) for kinds in groups.values() for kind in kinds)

    rows: list[tuple[Path, str, str]] = []
    for name, kinds in groups.items():
        for place, kind in enumerate(kinds):
            share = len(range(place, size, counts[name])) if place < counts[name] else 0
            rows += [(s.path.absolute(), name, "train") for s in subset(train[kind], share, plan.recipe.sampling_seed)]
            rows += [(s.path.absolute(), name if share else UNSEEN, "test") for s in test[kind]]
            # A class can be left out only if it has training images.
            rows += [] if share else [(train[kind][0].path.absolute(), UNSEEN, "train")]
    with staged(table) as draft, draft.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        csv.writer(file).writerows([("path", "label", "split"), *rows])

    unset: Settings = dict.fromkeys(("per_class", "path_column", "label_column", "encoding"))
    recipe = plan.recipe.with_settings(unset | {"classes": [], "leave_out": [UNSEEN]})
    source = replace(find_source(table), shown_as=f"{plan.source.shown_as}, merged")
    return replace(plan, source=source, recipe=recipe), counts


def recovery(k: Mapping[str, int], counts: Mapping[str, int]) -> dict[str, float]:
    """The percentage of classes whose K is their true count; and the rank correlation, which is 0 for a constant K."""
    chosen, true = [k[name] for name in counts], list(counts.values())
    return {
        "counts_recovered": 100 * fmean(a == b for a, b in zip(chosen, true, strict=True)),
        "count_correlation": float(spearmanr(chosen, true).statistic) if len(set(chosen)) > 1 else 0.0,
    }
