import pytest
from scipy.stats import betabinom, binom

from apexctl.method.statistics.binomial import alarms_p_value, at_most


@pytest.mark.parametrize(("successes", "trials"), [(0, 5), (3, 12), (20, 48)])
def test_the_lower_tail_is_scipys(successes, trials):
    assert at_most(successes, trials, 0.4) == pytest.approx(binom.cdf(successes, trials, 0.4))


@pytest.mark.parametrize(("alarms", "images"), [(0, 10), (4, 12), (40, 300)])
def test_false_alarms_are_beta_binomial(alarms, images):
    assert alarms_p_value(alarms, images, 0.05, 99) == pytest.approx(betabinom.sf(alarms - 1, images, 5, 95))


def test_dependent_calibration_scores_excuse_more_alarms():
    assert alarms_p_value(30, 200, 0.05, 400, worth=40) > 10 * alarms_p_value(30, 200, 0.05, 400)
