import numpy as np
import pytest

from apexctl.errors import InputError
from apexctl.method.statistics.calibration import check_rate, images_needed, p_values, threshold


def test_p_values_count_ties_and_rounding_against_flagging():
    scores = np.array([0.0, 2.00001, 2.5, 9.0, np.nan])
    assert p_values(scores, np.array([1.0, 2.0, 3.0])).tolist() == [1, 0.75, 0.5, 0.25, 0.25]


@pytest.mark.parametrize(("rate", "needed"), [(0.05, 19), (0.01, 99), (0.1, 9), (0.03, 33), (0.5, 1)])
def test_a_rate_needs_enough_images(rate, needed):
    assert images_needed(rate) == needed
    check_rate(rate, needed)
    with pytest.raises(InputError, match=f"needs {needed} calibration image"):
        check_rate(rate, needed - 1)


@pytest.mark.parametrize("seed", range(10))
def test_the_threshold_gives_the_same_verdicts_as_the_p_values(seed):
    rng = np.random.default_rng(seed)
    calibration, scores = (
        rng.standard_normal(5 + 17 * seed).round(decimals=1),
        rng.standard_normal(300).round(decimals=1),
    )
    for rate in (0.01, 0.05, 0.1):
        assert np.array_equal(scores > threshold(calibration, rate), p_values(scores, calibration) <= rate)
