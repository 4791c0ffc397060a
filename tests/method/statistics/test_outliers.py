import numpy as np
import pytest

from apexctl.method.statistics.outliers import HOT, far_clear, few_of, find_outliers, isolation


def cloud(count, spread=0.1, kind=0, seed=0):
    """Embeddings around the direction that `kind` stands for."""
    centre = np.random.default_rng(kind).normal(size=32)
    return centre + spread * np.random.default_rng([kind, seed]).normal(size=(count, 32))


def outliers(*clouds, labels=None):
    h = np.concatenate(clouds)
    labels = np.zeros(len(h), np.int64) if labels is None else labels
    return np.flatnonzero(find_outliers(h, labels, np.arange(len(h)))).tolist()


def test_isolation_agrees_with_a_plain_loop():
    h, groups = cloud(40, 1.0), np.arange(40) // 4
    unit, first = h / np.linalg.norm(h, axis=1, keepdims=True), few_of(40) - 1
    others = [sorted(1 - unit[i] @ unit[j] for j in range(40) if groups[j] != groups[i]) for i in range(40)]
    np.testing.assert_allclose(isolation(h, groups), [np.mean(each[first : first + 3]) for each in others])


@pytest.mark.parametrize("count", [1, 2, 12, 30, 300])
def test_clean_sets_lose_nothing(count):
    assert not any(outliers(cloud(count, seed=seed)) for seed in range(20))


@pytest.mark.parametrize("strays", [1, 3, 5])
def test_strays_of_one_kind_cannot_vouch_for_each_other(strays):
    assert outliers(cloud(30), cloud(strays, 0.01, kind=1)) == list(range(30, 30 + strays))


def test_more_than_a_few_are_a_kind_that_belongs():
    assert outliers(cloud(30), cloud(6, kind=1)) == outliers(cloud(30), cloud(8, 1.0, kind=1)) == []


def test_a_far_group_of_more_than_a_few_belongs_even_in_a_large_set():
    h, labels, alone = np.concatenate([cloud(300), cloud(10, 0.01, kind=1)]), np.zeros(310, np.int64), np.arange(310)
    assert find_outliers(h, labels, alone).sum() == 10
    assert not find_outliers(h, labels, alone.clip(max=300)).any()


def test_a_varied_class_and_a_tiny_one_are_not_judged_by_a_tight_one():
    labels = np.repeat([0, 0, 1, 2], [100, 1, 15, 2])
    assert outliers(cloud(100), cloud(1, kind=3), cloud(15, 1.0, kind=1), cloud(2, kind=2), labels=labels) == [100]


def test_heat_must_stand_clear_both_in_ratio_and_in_deviations():
    tight, wide = np.linspace(2, 2.1, 30), np.geomspace(0.5, 8, 30)
    assert np.flatnonzero(far_clear(np.r_[tight, 4, 7, 38], HOT)).tolist() == [31, 32]
    assert not far_clear(np.r_[wide, 12], HOT).any()
