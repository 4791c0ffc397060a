import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from apexctl.method.bic import apply_strategy, sweep


def clusters(count, images, seed=0, dim=384):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, dim))[np.arange(images) % count] + rng.normal(0, 0.3, (images, dim))


def swept(features, k_max=10, covariance="diag", pca=0):
    return sweep(features, k_max, covariance, pca, seed=0)


@pytest.mark.parametrize("options", [{}, {"covariance": "full", "pca": 8}])
def test_three_clear_clusters_give_three(options):
    assert swept(clusters(3, 500), k_max=6, **options).k == 3


@pytest.mark.parametrize("features", [clusters(1, 1), clusters(3, 3), clusters(1, 1).repeat(50, axis=0)])
def test_tiny_and_identical_classes_give_one(features):
    assert swept(features).k == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_few_images_of_one_mode_do_not_buy_components(seed):
    assert swept(clusters(1, 30, seed)).k == 1


def test_k_grows_past_its_usual_top_only_while_bic_falls():
    many, few = (sweep(clusters(count, 400, dim=32), 4, "diag", 0, seed=0, k_limit=20) for count in (10, 2))
    assert (many.k, few.k) == (10, 2)
    assert np.isnan(few.bic[4:]).all()


def test_one_component_has_the_papers_bic():
    x = clusters(1, 40, dim=5)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    log_likelihood = -40 / 2 * (np.log(2 * np.pi * x.var(axis=0)) + 1).sum()
    assert swept(x).bic[0] == pytest.approx(2 * 5 * np.log(40) - 2 * log_likelihood, rel=1e-5)


def test_a_failed_fit_is_skipped_and_reported(monkeypatch):
    fit = GaussianMixture.fit_predict

    def failing(self, points):
        if self.n_components == 2:
            raise ValueError("ill-defined covariance")
        return fit(self, points)

    monkeypatch.setattr(GaussianMixture, "fit_predict", failing)
    result = swept(clusters(3, 90, dim=16), k_max=4)
    assert (result.k, result.failures) == (3, {2: "ill-defined covariance"})


@pytest.mark.parametrize("seed", range(10))
def test_the_strategies_keep_what_they_promise(seed):
    bic = np.random.default_rng(100 + seed).integers(2, 6, 40).tolist()
    uniform, noisy, shuffled = (
        apply_strategy(s, bic, seed) for s in ("random-uniform", "dirichlet-noise", "shuffle-bic")
    )
    assert apply_strategy("bic", bic, seed) == bic
    assert bic not in (uniform, noisy, shuffled)
    assert set(uniform) <= set(range(min(bic), max(bic) + 1))
    assert sum(noisy) == sum(bic)
    assert min(noisy) >= 1
    assert sorted(shuffled) == sorted(bic)
