import pytest
import torch

from apexctl.engine.training.frozen import cross_fit, learn_frozen
from apexctl.method.statistics.calibration import p_values
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe

SPLITS, RATES = 20, torch.tensor([0.01, 0.05, 0.1], dtype=torch.float64)


def draw(centres, count):
    labels = torch.arange(count) % len(centres)
    return centres[labels] + torch.randn(count, *centres.shape[1:]), labels


@pytest.mark.parametrize(("method", "classes"), [("held-out", 3), ("cross-fit", 3), ("cross-fit", 1)])
def test_the_mean_false_alarm_rate_is_the_chosen_one_or_lower(method, classes):
    flagged, k = [], [1] * classes
    for seed in range(SPLITS):
        torch.manual_seed(seed)
        centres, recipe = torch.randn(3, 2, 24), load_recipe("frozen", {"seed": seed, "min_steps": 5})
        (readouts, kinds), (held, _), (fresh, _) = draw(centres, 120), draw(centres, 199), draw(centres, 1000)
        judge = learn_frozen(readouts, kinds % classes, k, recipe, SILENT).judge(recipe)
        if method == "held-out":
            calibration = judge(held).scores
        else:
            calibration = cross_fit(readouts, kinds % classes, list(map(str, range(120))), k, recipe, SILENT)
        flagged.append((p_values(judge(fresh).scores, calibration)[:, None] <= RATES).double().mean(0))

    mean, error = torch.stack(flagged).mean(0), torch.stack(flagged).std(0) / SPLITS**0.5
    assert (mean <= RATES + 3 * error).all()
    assert (mean >= RATES / 3).all()
