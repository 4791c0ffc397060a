"""Train with every objective in turn, each into a folder of its name: `every_objective.py FOLDER DATASET RECIPE…`"""

import sys
from pathlib import Path

import apexctl
from apexctl.method.objectives.registry import OBJECTIVES

if __name__ == "__main__":
    folder, dataset, *recipes = sys.argv[1:]
    for recipe in map(Path, recipes):
        for name in OBJECTIVES:
            apexctl.train(dataset, run=Path(folder, recipe.stem, name), recipe=recipe, settings={"objective": name})
