import numpy as np
import pytest
from scipy.stats import ttest_rel
from sklearn.metrics import roc_auc_score, roc_curve

from apexctl.method.statistics.comparison import summarise
from apexctl.method.statistics.metrics import detection_metrics

KNOWN = -np.arange(1.0, 101)
OOD = np.array([4, 3, 2, 1, 0, -2.5, -4.5, -10.5, -20.5, -60.5])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1000, 0), (1, 10_000)])
def test_a_worked_example_at_any_scale(scale, shift):
    known, ood = KNOWN * scale + shift, OOD * scale + shift
    metrics = detection_metrics(known, ood)
    assert (metrics.auroc, metrics.fpr95) == pytest.approx((90.4, 30))
    assert (metrics.aupr_in, metrics.aupr_out) == pytest.approx((98.735, 72.840), abs=1e-3)
    assert detection_metrics(known, ood, "ood").fpr95 == pytest.approx(60)


@pytest.mark.parametrize("positive", ["id", "ood"])
def test_equal_scores_tell_nothing(positive):
    metrics = detection_metrics(np.ones(20), np.ones(7), positive)
    assert (metrics.auroc, metrics.fpr95) == (50, 100)


@pytest.mark.parametrize("seed", range(20))
def test_it_agrees_with_scikit_learn_ties_included(seed):
    rng = np.random.default_rng(seed)
    known, ood = (rng.normal(mean, 1, rng.integers(1, 200)).round(seed % 3) for mean in (0, 1))
    scores, is_ood = np.concatenate([known, ood]), np.arange(len(known) + len(ood)) >= len(known)
    for positive, truth, signed in (("ood", is_ood, scores), ("id", ~is_ood, -scores)):
        metrics = detection_metrics(known, ood, positive, resamples=1)
        false_positives, true_positives, _ = roc_curve(truth, signed, drop_intermediate=False)
        assert metrics.fpr95 == pytest.approx(100 * false_positives[true_positives >= 0.95][0])
        assert metrics.auroc == pytest.approx(100 * roc_auc_score(truth, signed))


def test_the_interval_usually_holds_the_true_auroc():
    rng, truth = np.random.default_rng(0), 76.025  # Φ(1 / √2), for unit Gaussians one apart
    intervals = [detection_metrics(*rng.normal([[0], [1]], 1, (2, 100)), resamples=200).auroc_ci for _ in range(100)]
    assert 88 <= sum(low <= truth <= high for low, high in intervals) <= 99


def test_paired_differences_agree_with_scipy():
    values, baseline = [3.0, 4.5, 2.0, 6.0], [2.5, 4.4, 1.0, 5.2]
    summary = summarise(values, baseline)
    assert summary.difference == pytest.approx(0.6)
    assert summary.difference_ci == pytest.approx(ttest_rel(values, baseline).confidence_interval())
    assert summarise([1.0], [2.0]).difference_ci is None


@pytest.mark.parametrize(("positive", "fpr95"), [("ood", 80), ("id", 60)])
def test_fpr95_in_either_meaning_on_a_case_worked_by_hand(positive, fpr95):
    metrics = detection_metrics(np.arange(1.0, 11), np.array([2.5, 7.5, 9.5, 11, 12]), positive)
    assert (metrics.auroc, metrics.fpr95) == pytest.approx((76, fpr95))
