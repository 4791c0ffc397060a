"""Finding a run's images again."""

from contextlib import suppress
from typing import TYPE_CHECKING

from apexctl.data.cache_entries import hold
from apexctl.data.sources.listing import ReadOptions
from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import Splits, make_splits
from apexctl.data.splits.groups import GroupRule
from apexctl.errors import InputError
from apexctl.progress import Reporter
from apexctl.run.record import Run

if TYPE_CHECKING:
    from apexctl.recipe import Recipe


def read_options(recipe: "Recipe") -> ReadOptions:
    return ReadOptions(
        recipe.path_column,
        recipe.label_column,
        recipe.encoding,
        GroupRule.parse(recipe.group_by).column,
        learn_faulty=recipe.learn_faulty,
        every=recipe.every,
    )


def located_splits(run: Run, reporter: Reporter) -> Splits:
    """The run's splits; found again by content if the files have moved but the data set is still known."""
    splits = run.read_splits()
    for folder in {
        sample.path.parent for part in (splits.train, splits.test, splits.left_out, splits.faulty) for sample in part
    }:
        hold(folder)
    if not splits.train[0].path.exists():
        with suppress(InputError):  # the data set is gone too, or this is the light install
            source = find_source(run.record.dataset, read_options(run.recipe))
            again = make_splits(source, run.recipe, reporter) if source.is_local() else splits
            return again if again.fingerprint() == run.record.fingerprint else splits
    return splits
