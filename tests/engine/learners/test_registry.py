"""A new kind of run is one class and one row."""

from support.running import answer, assert_exports_its_verdicts
from torch.nn.functional import normalize

from apexctl.engine.learners import registry
from apexctl.engine.learners.frozen import FrozenLearner
from apexctl.engine.learners.learnt import Learnt
from apexctl.method.gaussians import class_means
from apexctl.method.quality import QualityAverage, rate_prototypes
from apexctl.models.heads import build_head


class ClassMeans(FrozenLearner):
    """Nothing trains: each class's mean is its one prototype."""

    @staticmethod
    def suits(recipe, classes):
        return recipe.frozen and recipe.strategy == "fixed" and recipe.k == 1

    def fit(self, images, k, folder=None):
        z, labels = normalize(images.embeddings.h, dim=1), images.labels
        means = normalize(class_means(z, labels), dim=1)
        rated = rate_prototypes(z, labels, means, labels.unique(), QualityAverage(len(k), beta=1))
        return Learnt(build_head(self.recipe, z.shape[1], len(k)), rated, images, labels >= 0)


def test_a_toy_kind_goes_through_every_command(photos, strangers, frozen, monkeypatch):
    monkeypatch.setattr(registry, "LEARNERS", [ClassMeans, *registry.LEARNERS])
    trained = answer("train", "--dataset", photos, "--recipe", frozen, "--set", "k=1")
    assert (trained["steps"], trained["prototypes"]) == (0, 3)
    assert trained["calibration_images"] > 70
    assert {row["verdict"] for row in answer("predict", strangers)["predictions"]} == {"ood"}
    assert answer("score", "--ood", strangers)["accuracy"] == 100
    assert answer("collisions")["prototypes"] == len(answer("quality")["prototypes"]) == 3
    assert answer("report")["bytes"]
    assert_exports_its_verdicts(strangers)
