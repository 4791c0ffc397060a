"""Train with every objective in turn, each into a folder of its name: `every_objective.py FOLDER DATASET RECIPE…`"""

import sys
from pathlib import Path

from apexctl.engine.open_run import Request, begin
from apexctl.engine.stages.train import complete
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.progress import SILENT


def train(dataset, recipe, objective, run):
    """As a study does, with no graphs: writing those takes longer than such a training."""
    request = Request(Path(run), dataset, recipe, {"objective": objective})
    return complete(request, begin(request, None, SILENT)[1], SILENT, calibrate=False).folder


if __name__ == "__main__":
    folder, dataset, *recipes = sys.argv[1:]
    for recipe in map(Path, recipes):
        for name in OBJECTIVES:
            train(dataset, recipe, name, Path(folder, recipe.stem, name))
