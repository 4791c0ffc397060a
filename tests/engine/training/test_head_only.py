import pytest
import torch

from apexctl.engine.training.head_only import cross_fit, fit_judge, train_head
from apexctl.method.calibration import p_values
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe

SPLITS, RATES = 20, torch.tensor([0.01, 0.05, 0.1], dtype=torch.float64)


def draw(centres, count):
    labels = torch.arange(count) % len(centres)
    return centres[labels] + torch.randn(count, *centres.shape[1:]), labels


@pytest.mark.parametrize("method", ["held-out", "cross-fit"])
def test_the_mean_false_alarm_rate_is_the_chosen_one_or_lower(method):
    flagged = []
    for seed in range(SPLITS):
        torch.manual_seed(seed)
        centres, recipe = torch.randn(3, 2, 24), load_recipe("frozen", {"seed": seed, "min_steps": 5})
        (readouts, labels), (held, _), (fresh, _) = draw(centres, 120), draw(centres, 199), draw(centres, 1000)
        judge, _ = fit_judge(readouts, labels, *train_head(readouts[:, 0], labels, [1] * 3, recipe, SILENT), recipe)
        if method == "held-out":
            calibration = judge(held)[1]
        else:
            calibration = cross_fit(readouts, labels, list(map(str, range(120))), [1] * 3, recipe, SILENT)
        flagged.append((p_values(judge(fresh)[1], calibration)[:, None] <= RATES).double().mean(0))

    mean, error = torch.stack(flagged).mean(0), torch.stack(flagged).std(0) / SPLITS**0.5
    assert (mean <= RATES + 3 * error).all()
    assert (mean >= RATES / 3).all()
