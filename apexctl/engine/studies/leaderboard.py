"""OpenOOD's leaderboard (July 2025), and how a measurement departs from its protocol."""

from collections.abc import Collection, Mapping, Sequence

from apexctl.data.benchmarks.openood import OPENOOD_GROUPS, PROTOCOLS, Lists
from apexctl.engine.studies.published import Published
from apexctl.run.record import Record

# Near and far AUROC by objective and scorer, for each known set in the order of PROTOCOLS. It lists no FPR95.
_ROWS = {
    ("cross-entropy", "msp"): [(88.03, 90.73), (80.27, 77.76), (83.34, 90.13), (76.02, 85.23)],
    ("cross-entropy", "energy"): [(87.58, 91.21), (80.91, 79.77), (82.50, 90.86), (75.89, 89.47)],
    ("cross-entropy", "knn"): [(90.64, 92.96), (80.18, 82.40), (81.57, 93.16), (71.10, 90.18)],
    ("vos", "energy"): [(87.70, 90.83), (80.93, 81.32), (82.51, 91.00)],
    ("npos", "knn"): [(89.78, 94.07), (78.35, 82.29), (79.40, 94.49)],
    ("csi", "turned-msp"): [(89.51, 92.00), (71.45, 66.31)],
}


def leaderboard_figures(lists: Lists, record: Record, scorers: Sequence[str], groups: Sequence[str]) -> list[Published]:
    objective = record.recipe.objective
    rows = {name: dict(zip(PROTOCOLS, _ROWS.get((objective, name), []), strict=False)) for name in scorers}
    return [
        Published(scorer, group, None, auroc)
        for scorer, row in rows.items()
        for group, auroc in zip(OPENOOD_GROUPS, row.get(lists.known, ()), strict=False)
        if group in groups
    ]


def protocol_departures(
    lists: Lists, record: Record, images: Mapping[str, int], compared: Collection[str]
) -> list[str]:
    """`images` counts what was scored of each list, by its name. The leaderboard's rows are shown for `compared`."""
    found = [
        f"{name} has {count:,} images, not {official:,}"
        for name, count in images.items()
        if count != (official := lists.official_size(name))
    ]
    if record.recipe.frame != "openood":
        found.append("the images are not resized its way (train with --set frame=openood)")
    if compared:
        model = "torchvision's ResNet-50" if lists.known == "imagenet" else "a ResNet-18 after 90 or 100 epochs"
        plain = ", scored by plain MSP" if record.recipe.objective_class.turns > 1 else ""
        found.append(f"its figures are for {model}{plain}; more training or a pretrained backbone has an advantage")
    if "knn" in compared:
        found.append("it tunes which neighbour knn takes, from the 50th to the 1,000th, where this run's is not tuned")
    return found
