"""What `train` makes of its trial."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.images import write_images
from support.running import answer, cli, refusal

from apexctl.building.fitted_scorer import FittedScorer
from apexctl.building.stored import read_head, read_training_data
from apexctl.run.record import Run


def new_classes(result):
    return next(check for check in result["checks"] if check["name"] == "new classes")


def test_train_says_what_it_chose_and_a_refit_keeps_to_it(run):
    result, opened = answer("train"), Run.trained(run)
    assert opened.trial_weights
    assert opened.trial.sentence() in " ".join(cli("train").stdout.split())
    assert (new_classes(result)["status"], new_classes(result)["figure"]) == ("passed", result["trial"]["auroc"])

    head, images = read_head(opened), opened.read_features().embeddings
    stored = FittedScorer.load(opened, head)
    again = FittedScorer.fit(read_training_data(opened, head, opened.recipe), head, opened.recipe, "fusion")
    assert {f"{name}.weight" for name in opened.trial_weights} <= set(stored.state)
    np.testing.assert_allclose(again(images).scores, stored(images).scores, atol=1e-4)


@pytest.mark.parametrize(("flags", "status"), [((), "failed"), (("--set=trial=false",), "not possible")])
def test_classes_that_look_alike_fail_the_check(frozen, flags, status):
    for index, name in enumerate("abc"):
        write_images(Path("set") / name, 0, 30, start=100 * index)
    result = answer("train", "--dataset", "set", "--recipe", frozen, "--set=near_copies=false", *flags)
    assert new_classes(result)["status"] == status
    assert (result["trial"] is None) == bool(flags)


def test_a_damaged_record_of_the_trial_is_refused(run):
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"trial": {"weights": 3}}))
    assert "damaged" in refusal("train")
