import pytest
import torch

from apexctl.embeddings import Embeddings
from apexctl.engine.learners.head import HeadLearner
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.learners.one_class import OneClassLearner
from apexctl.method.statistics.calibration import p_values
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe

SPLITS, RATES = 20, torch.tensor([0.01, 0.05, 0.1], dtype=torch.float64)


def draw(centres, count):
    labels = torch.arange(count) % len(centres)
    return Embeddings(*(centres[labels] + torch.randn(count, *centres.shape[1:])).unbind(1)), labels


@pytest.mark.parametrize(("method", "classes"), [("held-out", 3), ("cross-fit", 3), ("cross-fit", 1)])
def test_the_mean_false_alarm_rate_is_the_chosen_one_or_lower(method, classes):
    flagged, k = [], [1] * classes
    for seed in range(SPLITS):
        torch.manual_seed(seed)
        centres, recipe = torch.randn(3, 2, 24), load_recipe("frozen", {"seed": seed, "min_steps": 5})
        (embeddings, kinds), (held, _), (fresh, _) = draw(centres, 120), draw(centres, 199), draw(centres, 1000)
        images = ImageTable(embeddings, kinds % classes, torch.arange(120))
        learner = (HeadLearner if classes > 1 else OneClassLearner)(recipe, SILENT)
        scorer = learner.fit(images, k).scorer(recipe, {})
        calibration = scorer(held) if method == "held-out" else learner.cross_fit(images, lambda _: k, None)
        p = torch.from_numpy(p_values(scorer(fresh).scores, calibration.scores))
        flagged.append((p[:, None] <= RATES).double().mean(0))

    mean, error = torch.stack(flagged).mean(0), torch.stack(flagged).std(0) / SPLITS**0.5
    assert (mean <= RATES + 3 * error).all()
    assert (mean >= RATES / 3).all()
