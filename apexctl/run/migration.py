"""Reading what earlier formats wrote. Their files stay as they are; `apexctl upgrade` only adds to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apexctl.embeddings import HOTTEST_IN_FORMAT_2, Arrays, Embeddings, join_rows

FORMAT = 3

# By the first format that has them: settings, and what earlier formats did in their place.
SETTINGS_SINCE: dict[int, dict[str, Any]] = {
    2: {"frame": "centre", "near_copies": False, "k_limit": None, "label_weight": 1.0, "int8": False},
    3: {
        "learn_faulty": True,
        "every": None,
        "trial": False,
        "group_by": "none",
        "set_aside": False,
        "smallest_defect": None,
        "map_blur": 0.25,
        "hidden_dim": None,
    },
}
# Settings that format 1 lacks, and whose defaults do what it did. The runtime reads them without a recipe.
_DEFAULTS_SINCE_2 = {"labels": True, "path_column": None, "label_column": None, "encoding": None}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The content of run.json, in the present format."""
    version = document["format"]
    if version == FORMAT:
        return document
    newer = {key: value for since, keys in SETTINGS_SINCE.items() if since > version for key, value in keys.items()}
    if encoder := document.get("encoder"):
        encoder = {"frame": "centre", "decoding": 1, "maps": encoder["backbone"]["kind"] == "patches"} | encoder
    inherited = [*document.get("inherited", []), *newer]
    return document | {
        "format": FORMAT,
        "recipe": _DEFAULTS_SINCE_2 | newer | document["recipe"],
        "inherited": inherited,
        "encoder": encoder,
    }


def from_readouts(readouts: NDArray[Any], encoder: Mapping[str, Any]) -> Arrays:
    """Embeddings from the one tensor [N, R, D] in which formats 1 and 2 kept them all, h first."""
    h, others = readouts[:, 0], readouts[:, 1:]
    if not others.size:
        return Embeddings(h)
    if encoder.get("turns", 1) > 1:
        return Embeddings(h, turns=readouts)
    if not encoder["maps"]:
        return Embeddings(h, patch_mean=others[:, 0])
    # End to end, the other rows hold the grid's height and width, its values, and zeros.
    rows = others.reshape(len(h), -1)
    grids = [row[2 : 2 + int(row[0] * row[1])].reshape(1, int(row[0]), int(row[1])) for row in rows]
    return Embeddings(h, hottest=-np.sort(-rows[:, 2:])[:, :HOTTEST_IN_FORMAT_2], heat=join_rows(grids))
