"""The kinds of run, in the order in which they are offered a recipe. A new one is a new row."""

from apexctl.engine.learners.base import Learner
from apexctl.engine.learners.head import HeadLearner
from apexctl.engine.learners.network import NetworkLearner
from apexctl.engine.learners.one_class import OneClassLearner
from apexctl.engine.learners.patches import PatchLearner
from apexctl.progress import Reporter
from apexctl.recipe import Recipe
from apexctl.run.record import Run

LEARNERS: list[type[Learner]] = [NetworkLearner, PatchLearner, OneClassLearner, HeadLearner]


def kind_for(recipe: Recipe, classes: int) -> type[Learner]:
    return next(kind for kind in LEARNERS if kind.suits(recipe, classes))


def learner_of(run: Run, reporter: Reporter) -> Learner:
    return kind_for(run.recipe, len(run.classes))(run.recipe, reporter, run.trial_weights)
