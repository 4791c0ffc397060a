"""OpenOOD v1.5 (Zhang et al., arXiv 2306.09301): which lists make up its groups, and where they lie."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from apexctl.errors import InputError
from apexctl.locations import data_root

NEAR, FAR = OPENOOD_GROUPS = "openood-near", "openood-far"
_DOWNLOAD = "https://drive.google.com/file/d/1lI1j0_fDDvjIt9JlWAw09X8ks-yrR_H1/view"

_CIFAR_FAR = {"mnist": 70_000, "svhn": 26_032, "texture": 5_640}
_IMAGENET = {
    NEAR: {"ssb_hard": 49_000, "ninco": 5_879},
    FAR: {"inaturalist": 10_000, "textures": 5_160, "openimage_o": 15_869},
}
# For each known set: the length of its own test list, and of each list in each group.
PROTOCOLS: dict[str, tuple[int, dict[str, dict[str, int]]]] = {
    "cifar10": (9_000, {NEAR: {"cifar100": 9_000, "tin": 7_793}, FAR: _CIFAR_FAR | {"places365": 35_195}}),
    "cifar100": (9_000, {NEAR: {"cifar10": 10_000, "tin": 6_526}, FAR: _CIFAR_FAR | {"places365": 33_773}}),
    "imagenet200": (9_000, _IMAGENET),
    "imagenet": (45_000, _IMAGENET),
}


@dataclass(frozen=True)
class Lists:
    """The folder of lists that goes with one known set."""

    known: str
    folder: Path

    @classmethod
    def of_training_list(cls, address: str) -> Self | None:
        path = Path(address)
        known = path.stem.removeprefix("train_")
        return cls(known, path.parent) if known in PROTOCOLS and path.name == f"train_{known}.txt" else None

    @classmethod
    def of(cls, address: str) -> Self | None:
        """For a known set's name, those under the data root; for a training list, those beside it."""
        if address in PROTOCOLS:
            return cls(address, data_root() / "benchmark_imglist" / address)
        return cls.of_training_list(address)

    def path(self, name: str, split: str = "test") -> Path:
        path = self.folder / f"{split}_{name}.txt"
        if not path.is_file():
            raise InputError(
                f"OpenOOD's list {path} is missing. Fetch its lists from {_DOWNLOAD}, and put benchmark_imglist, "
                "images_classic and images_largescale in one folder."
            )
        return path

    def members(self, group: str) -> dict[str, str]:
        """The lists of a group, by the name to show. That name keeps them apart from our own sets."""
        return {f"openood/{name}": name for name in PROTOCOLS[self.known][1][group]}

    def official_size(self, name: str) -> int:
        known, groups = PROTOCOLS[self.known]
        return (groups[NEAR] | groups[FAR] | {self.known: known})[name]
