import numpy as np
import pytest
import torch
from pytorch_ood import detector as peer
from scipy.stats import spearmanr
from sklearn.covariance import LedoitWolf
from sklearn.kernel_ridge import KernelRidge
from torch import nn
from torch.nn.functional import normalize, one_hot

from apexctl.embeddings import Embeddings
from apexctl.errors import InputError
from apexctl.method.clusters import modes
from apexctl.method.gaussians import class_means, fit_gaussians, mahalanobis
from apexctl.method.quality import QualityAverage, rate_prototypes
from apexctl.method.scorers.base import ScorerInput, TrainingData
from apexctl.method.scorers.distance import knn_neighbour
from apexctl.method.scorers.logits import odin_inputs, score_odin
from apexctl.method.scorers.registry import SCORERS
from apexctl.method.scorers.ridge import kernel, kernel_ridge
from apexctl.recipe import Recipe


class Toy:
    """Clusters on the sphere, with their means as prototypes and as a classifier's weights."""

    def __init__(self, classes=4, dim=12, spread=0.15):
        self.labels = torch.arange(400) % classes
        self.x = normalize(torch.eye(dim)[self.labels] + spread * torch.randn(400, dim), dim=1)
        self.means = normalize(class_means(self.x, self.labels), dim=1)
        self.weight, self.bias = 5 * self.means, 0.1 * torch.randn(classes)
        self.rated = rate_prototypes(self.x, self.labels, self.means, torch.arange(classes), QualityAverage(classes, 1))
        self.probes = normalize(torch.randn(200, dim), dim=1)

    def logits(self, x):
        return x @ self.weight.T + self.bias

    def score(self, name, x, weights=(), **settings):
        scorer, recipe = SCORERS[name], Recipe(quality="exact", **settings)

        def features(x):
            return ScorerInput(
                x,
                Embeddings(x, normalize(x + 1, dim=1), hottest=torch.arange(10.0).expand(len(x), -1)),
                x,
                self.logits(x) if scorer.needs in ("logits", "turns") else x,
                3 * x,
            )

        data = TrainingData(features(self.x), self.labels, recipe, self.rated, (self.weight, self.bias), dict(weights))
        return scorer.score(scorer.fit(data), features(x))


def rank_alike(ours, theirs):
    return spearmanr(ours.detach(), theirs.detach()).statistic > 0.9999


@pytest.mark.parametrize("name", SCORERS)
def test_every_scorer_rates_a_class_mean_as_more_known_than_the_midpoint(name):
    toy = Toy(classes=2, spread=0.05)
    at_mean, midway = toy.score(name, torch.stack([toy.means[0], normalize(toy.means.sum(0), dim=0)]), knn_k=50)
    assert at_mean < midway


def test_clipped_knn_is_the_neighbour_distance_between_clipped_features():
    toy = Toy()
    bound = np.quantile(toy.x.abs(), 0.9, method="inverted_cdf")
    bank, probes = (normalize(x.clamp(-bound, bound), dim=1) for x in (toy.x, toy.probes))
    expected = torch.cdist(probes, bank).sort().values[:, 4]
    torch.testing.assert_close(toy.score("clipped-knn", toy.probes, knn_k=5), expected)


def test_the_prototype_score_is_half_the_squared_distance_to_the_nearest():
    toy = Toy()
    torch.testing.assert_close(toy.score("prototype", toy.probes), torch.cdist(toy.probes, toy.means).amin(1) ** 2 / 2)


def test_the_patch_score_is_the_mean_of_the_ten_hottest_unless_the_whole_image_is_far_out():
    toy = Toy(classes=2, spread=0.05)
    assert toy.score("patches", toy.x).tolist() == [4.5] * len(toy.x)
    assert toy.score("patches", toy.probes).min() > 2 * 4.5


@pytest.mark.parametrize("name", SCORERS)
def test_a_score_does_not_depend_on_the_batch(name):
    toy = Toy()
    torch.testing.assert_close(toy.score(name, toy.probes[:1]), toy.score(name, toy.probes)[:1], rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("mahalanobis", lambda toy: peer.Mahalanobis(None).fit_features(toy.x, toy.labels)),
        ("ssd", lambda toy: peer.Mahalanobis(None).fit_features(toy.x, 0 * toy.labels)),
        ("rmd", lambda toy: peer.RMD(None).fit_features(toy.x, toy.labels)),
        ("knn", lambda toy: peer.KNN(None, k=7).fit_features(toy.x, toy.labels)),
        ("vim", lambda toy: peer.ViM(None, 6, toy.weight, toy.bias).fit_features(toy.x, toy.labels)),
    ],
)
def test_feature_scorers_rank_as_pytorch_ood_does(name, make):
    toy = Toy()
    assert rank_alike(toy.score(name, toy.probes, shrinkage=False, knn_k=7), make(toy).predict_features(toy.probes))


@pytest.mark.parametrize(("name", "theirs"), [("msp", peer.MaxSoftmax), ("energy", peer.EnergyBased)])
def test_logit_scorers_rank_as_pytorch_ood_does(name, theirs):
    toy = Toy()
    assert rank_alike(toy.score(name, toy.probes), theirs(None).predict_logits(toy.logits(toy.probes)))


def test_odin_nudges_and_ranks_as_pytorch_ood_does():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Tanh(), nn.Flatten(), nn.Linear(32, 5)).double()
    x, std = torch.randn(100, 3, 4, 4, dtype=torch.float64), [0.2, 0.25, 0.3]
    nudged = odin_inputs(model, x, torch.tensor(std).view(3, 1, 1))
    torch.testing.assert_close(nudged, peer.odin_preprocessing(model, x, norm_std=std))
    assert rank_alike(score_odin({}, ScorerInput(x, x, x, model(nudged), x)), peer.ODIN(model, norm_std=std).predict(x))


def test_the_pooled_variance_weighs_classes_by_their_size():
    x = torch.tensor([-1.0, 1, 7, 13, 7, 13, 7, 13])[:, None]
    gaussians = fit_gaussians(x, torch.tensor([0, 0, 1, 1, 1, 1, 1, 1]), shrink=False)
    assert float(gaussians.whitener**-2) == pytest.approx(7)
    assert float(mahalanobis(torch.tensor([[3.0]]), gaussians)) == pytest.approx(9 / 7)


@pytest.mark.parametrize("shrink", [True, False])
@pytest.mark.parametrize(("images", "constant"), [(200, 20), (10, 0), (2, 0)])
def test_degenerate_features_still_separate_a_distant_cluster(images, constant, shrink):
    x, labels = torch.randn(images, 40), torch.arange(images) % 2
    x[:, :constant] = 1
    gaussians = fit_gaussians(x, labels, shrink=shrink)
    near, far = mahalanobis(x, gaussians), mahalanobis(x + 10, gaussians)
    assert far.isfinite().all()
    assert near.max() < far.min()


@pytest.mark.parametrize("covariance", ["pooled", "total"])
def test_paos_matches_the_papers_formula(covariance):
    toy = Toy()
    x, means = toy.x.double().numpy(), class_means(toy.x, toy.labels).double().numpy()
    precision = LedoitWolf().fit(x - means[toy.labels] if covariance == "pooled" else x).precision_
    confidence = (toy.rated.cohesion + toy.rated.separation).numpy()
    expected = [
        min(
            (h - mean) @ precision @ (h - mean) / (1 + 0.7 * conf) for mean, conf in zip(means, confidence, strict=True)
        )
        for h in toy.probes.double().numpy()
    ]
    np.testing.assert_allclose(toy.score("paos", toy.probes, alpha=0.7, covariance=covariance), expected, rtol=1e-4)


def test_alpha_zero_is_plain_mahalanobis_and_a_harmful_alpha_is_refused():
    toy = Toy()
    assert torch.equal(toy.score("paos", toy.probes, alpha=0), toy.score("mahalanobis", toy.probes))
    with pytest.raises(InputError, match="Choose an alpha above"):
        toy.score("paos", toy.probes, alpha=-5)


def test_fusion_matches_its_formula_with_scikit_learns_kernel_ridge():
    toy = Toy()
    # On the sphere, exp(s (cos − 1)) is a Gaussian kernel with γ = s / 2.
    ridge, votes = KernelRidge(alpha=0.3, kernel="rbf", gamma=1.5), 0
    for shift in (0, 1):
        train, probes = (normalize(x + shift, dim=1).double() for x in (toy.x, toy.probes))
        votes += torch.from_numpy(ridge.fit(train, one_hot(toy.labels)).predict(probes)) / 2
    cohesion = (100 * toy.rated.cohesion + 5 * toy.rated.cohesion.mean()) / 105
    support = toy.probes @ toy.means.T / cohesion + votes
    expected = -0.2 * (support / 0.2).exp().sum(1).log()
    torch.testing.assert_close(toy.score("fusion", toy.probes).double(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("weight", [0, 0.4])
def test_fusion_blends_in_modes_and_neighbours_by_its_formula(weight):
    toy, expected = Toy(), 0
    scales = [modes(toy.x, toy.labels, size, seed) for seed, size in enumerate((10, 14, 20, 28, 40))]
    views = [[normalize(x + shift, dim=1).double().numpy() for x in (toy.x, toy.probes)] for shift in (0, 1)]
    ridge = KernelRidge(alpha=0.3, kernel="rbf", gamma=1.5)
    for groups in scales:
        expected += np.mean([ridge.fit(x, one_hot(groups)).predict(probes) for x, probes in views], 0).max(1) / 5
    for factor, (x, probes) in zip((2, 1), views, strict=True):
        reach = np.sort(x @ x.T)[:, -11:-1].mean(1)
        expected += factor * np.sort(probes @ x.T - np.maximum(reach, np.quantile(reach, 0.1)) / 2)[:, -3:].mean(1)
    expected = weight * toy.score("fusion", toy.probes).numpy() - (1 - weight) * expected
    np.testing.assert_allclose(toy.score("fusion", toy.probes, label_weight=weight), expected, atol=1e-4)


def test_fusion_adds_each_weighted_log_distance():
    toy = Toy()
    x, probes = (normalize(each + 1, dim=1).double() for each in (toy.x, toy.probes))
    means = class_means(x, toy.labels)
    gaussian = LedoitWolf(assume_centered=True).fit(x - means[toy.labels])
    distance = np.min([gaussian.mahalanobis(probes - mean) for mean in means], axis=0)
    added = toy.score("fusion", toy.probes, {"patch_mean": 0.7}) - toy.score("fusion", toy.probes)
    np.testing.assert_allclose(added, 0.7 * np.log(distance), atol=1e-3)


def test_fewer_landmarks_approximate_the_exact_ridge_and_keep_a_rare_class():
    toy = Toy()
    toy.labels[-1] = 4
    (all_points, exact), (landmarks, rough) = (kernel_ridge(toy.x, toy.labels, toy.labels[None], n) for n in (400, 200))
    assert (landmarks == toy.x[-1]).all(dim=1).any()
    difference = kernel(toy.x, all_points) @ exact - kernel(toy.x, landmarks) @ rough
    assert difference.abs().mean() < 0.01


@pytest.mark.parametrize(
    ("sizes", "asked", "k"),
    [([5000] * 10, "auto", 50), ([5000, 5000, 40], "auto", 10), ([60] * 6, "auto", 7), ([3], "auto", 1), ([9], 50, 9)],
)
def test_knn_keeps_its_neighbour_within_a_class(sizes, asked, k):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    assert knn_neighbour(labels, Recipe(knn_k=asked)) == k
