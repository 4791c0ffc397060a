import numpy as np
import pytest
from scipy.stats import false_discovery_control, mannwhitneyu

from apexctl.method.statistics.batches import benjamini_hochberg, drift, fewest_discoveries
from apexctl.method.statistics.calibration import p_values


@pytest.fixture
def randn():
    return np.random.default_rng(0).standard_normal


@pytest.mark.parametrize("seed", range(10))
def test_the_flags_are_those_of_scipys_procedure(seed):
    p = np.random.default_rng(seed).random(60) ** (1 + seed % 4)
    assert (p <= benjamini_hochberg(p, 0.1)).tolist() == (false_discovery_control(p) <= 0.1).tolist()


@pytest.mark.parametrize("strangers", [0, 20, 100])
def test_the_false_discovery_rate_is_held(strangers, randn):
    shares, caught = [], 0
    for _ in range(1000):
        p = p_values(np.concatenate([randn(100), 3 + randn(strangers)]), randn(300))
        flagged = p <= benjamini_hochberg(p, 0.1)
        shares.append(float(flagged[:100].sum() / max(1, flagged.sum())))
        caught += int(flagged[100:].sum())
    assert np.mean(shares) <= 0.1 * 100 / (100 + strangers) + 3 * np.std(shares) / 1000**0.5
    assert caught >= 0.7 * 1000 * strangers


def test_fewer_strangers_than_the_fewest_cannot_be_flagged():
    fewest = fewest_discoveries(200, 59, 0.1)
    for strangers in (fewest - 1, fewest):
        p = np.concatenate([np.full((strangers,), 1 / 60), np.ones(200 - strangers)])
        assert (benjamini_hochberg(p, 0.1) > 0) == (strangers == fewest)


def test_the_drift_test_fires_at_its_level_on_known_images_and_on_a_shifted_batch(randn):
    known = [drift(randn(50), randn(100)).drifted for _ in range(2000)]
    shifted = [drift(1 + randn(50), randn(100)).drifted for _ in range(100)]
    assert 8 <= sum(known) <= 33  # 20 are expected, give or take 4.4
    assert all(shifted)


def test_copies_of_one_image_are_no_evidence_of_drift(randn):
    assert drift(np.full((50,), 9.0), randn(100)) is None


@pytest.mark.parametrize("shift", [-0.5, 0, 0.3, 3])
def test_the_drift_test_is_scipys_with_ties(randn, shift):
    scores, calibration = np.unique((shift + randn(40)).round(1)), randn(90).round(1)
    wins, p_value = mannwhitneyu(scores, calibration, alternative="greater")
    found = drift(scores, calibration)
    assert (found.p_value, found.stranger_share) == pytest.approx((p_value, wins / len(scores) / 90))
