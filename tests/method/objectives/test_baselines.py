"""VOS, NPOS, CSI and dmpl-like."""

from collections import deque

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp
from support.worked_baselines import CSI, NPOS, VOS
from torch import nn
from torch.nn.functional import normalize

from apexctl import ApexLoss
from apexctl.method.objectives import npos, vos
from apexctl.method.objectives.base import Batch, Sizes
from apexctl.method.objectives.csi import mean_over_turns
from apexctl.method.objectives.outliers import Queues
from apexctl.method.scorers.base import ScorerInput
from apexctl.method.scorers.registry import SCORERS
from apexctl.recipe import Recipe


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def meets(actual, expected):
    torch.testing.assert_close(actual.double(), double(expected), atol=1e-5, rtol=0)


def layer(weight, bias):
    made = nn.Linear(1, 1)
    made.weight, made.bias = nn.Parameter(double(weight)), nn.Parameter(double(bias))
    return made


def built(name, smallest_class=100, **constants):
    return Recipe(objective=name, **{name: constants}).build_objective(Sizes([1] * 3, 3, 3, smallest_class)).double()


def step(objective, worked, head, progress):
    """The loss and h, once the queues are filled as they were before the worked step."""
    rows = double(worked["queue_before"])
    objective.queues.push(rows.flatten(0, 1), torch.arange(3).repeat_interleave(rows.shape[1]))
    h, labels = double(worked["h"]).requires_grad_(), torch.tensor(worked["labels"])
    loss = objective(head(h), labels, Batch(len(h), progress, features=h, head=head))
    loss.total.backward()
    return loss, h


def score(name, logits):
    return SCORERS[name].score({}, ScorerInput(None, None, None, logits, None))


@pytest.fixture
def worked_vos(monkeypatch):
    draws = double(VOS["normal_draws"])
    longest = draws[range(3), draws.norm(dim=2).argmax(dim=1)]
    monkeypatch.setattr(vos, "least_likely", lambda *_: longest)
    objective = built("vos", queue=3)
    objective.energy_weights = nn.Parameter(double(VOS["energy_weights"]))
    objective.phi = layer(VOS["phi_weight"], VOS["phi_bias"])
    return objective, layer(VOS["classifier_weight"], VOS["classifier_bias"]), longest


def test_vos_meets_its_authors_values(worked_vos):
    objective, classifier, longest = worked_vos
    meets(vos.virtual_outliers(double(VOS["queue_after"]), longest), VOS["outliers"])
    loss, h = step(objective, VOS, classifier, 0.4)
    meets(torch.stack([*loss.terms.values(), loss.total]), [VOS["cross_entropy"], VOS["uncertainty"], VOS["total"]])
    norms = [each.grad.norm() for each in (h, classifier.weight, objective.phi.weight)]
    meets(torch.stack(norms), list(VOS["gradient_norms"].values()))
    meets(objective.energy_weights.grad, VOS["energy_weights_gradient"])
    meets(score("energy", classifier(h)), VOS["score"])


@pytest.fixture
def worked_npos(monkeypatch):
    draws = torch.tensor(NPOS["anchor_ranks"]), double(NPOS["normal_draws"])
    monkeypatch.setattr(npos, "draw", lambda *_: draws)
    objective = built("npos", queue=5)
    objective.search = npos.Search(neighbour=3, boundary=3, kept=2)
    objective.prototypes = normalize(double(NPOS["prototypes"]), dim=1)
    objective.phi[0], objective.phi[2] = (layer(NPOS[f"phi_weight_{i}"], NPOS[f"phi_bias_{i}"]) for i in (1, 2))
    return objective, layer(NPOS["head_weight"], NPOS["head_bias"]), draws


@pytest.mark.parametrize("entries", [1, 2**24], ids=["a class at a time", "all at once"])
def test_npos_meets_its_authors_values(worked_npos, monkeypatch, entries):
    monkeypatch.setattr(npos, "_ENTRIES", entries)
    objective, head, draws = worked_npos
    loss, h = step(objective, NPOS, head, 0.4)
    meets(npos.boundary_outliers(objective.queues.rows, *draws, objective.search), NPOS["outliers"])
    expected = [NPOS[key] for key in ("compactness", "dispersion", "open", "total")]
    meets(torch.stack([*loss.terms.values(), loss.total]), expected)
    meets(objective.prototypes, NPOS["prototypes_after"])
    norms = [each.grad.norm() for each in (h, head.weight, objective.phi[0].weight)]
    meets(torch.stack(norms), list(NPOS["gradient_norms"].values()))


@pytest.mark.parametrize(("fixture", "worked"), [("worked_vos", VOS), ("worked_npos", NPOS)])
def test_before_the_start_the_outlier_term_is_zero_and_its_network_has_no_gradient(request, fixture, worked):
    objective, head, _ = request.getfixturevalue(fixture)
    loss, _ = step(objective, worked, head, 0.39)
    meets(loss.total, worked["total_before_start"])
    assert loss.terms["outlier"] == 0
    assert {parameter.grad for parameter in objective.parameters()} == {None}


def test_one_draw_is_distributed_as_the_longest_of_many():
    rng = np.random.default_rng(0)
    many = rng.standard_normal((2000, 300, 5))
    longest = many[range(2000), np.linalg.norm(many, axis=2).argmax(axis=1)]
    ours = vos.least_likely(rng, 2000, 5, draws=300).numpy()
    assert ks_2samp(np.linalg.norm(ours, axis=1), np.linalg.norm(longest, axis=1)).pvalue > 0.01
    assert ks_2samp(ours[:, 0], longest[:, 0]).pvalue > 0.01


def test_the_energy_is_finite_for_large_logits():
    assert vos.weighted_energy(torch.tensor([[500.0, 0.0]]), torch.ones(2)) == 500


def test_npos_draws_different_anchors_from_a_boundary_in_proportion_to_the_queue():
    assert npos.Search.of(1000) == (300, 200, 600, 200)
    ranks, noise = npos.draw(np.random.default_rng(0), 500, 7, npos.Search.of(20))
    assert (ranks.unique().tolist(), noise.shape) == ([0, 1, 2, 3], (600, 7))
    assert (ranks[:, 0] != ranks[:, 1]).all()


@pytest.mark.parametrize("seed", range(3))
def test_queues_hold_the_latest_rows_even_of_a_batch_that_is_longer(seed):
    torch.manual_seed(seed)
    queues, plain = Queues(Sizes([1] * 3, 1, 1, 2), 1000, 0.4), [deque(maxlen=4) for _ in range(3)]
    assert "never began" in queues.warning()
    assert not queues.ready(Batch(1, progress=0.9))
    for size in (30, 3, 1, 17, 5):
        rows, labels = torch.rand(size, 1), torch.randint(3, (size,))
        queues.push(rows, labels)
        for row, label in zip(rows, labels, strict=True):
            plain[label].append(float(row))
        assert queues.rows[..., 0].sort().values.tolist() == list(map(sorted, plain))
    assert queues.warning() is None


def test_csi_meets_supcon_over_classes_and_turns():
    projections = double(CSI["projections"]).requires_grad_()
    by_image = projections.view(2, 4, 3, 3).permute(2, 0, 1, 3).flatten(0, 2)
    loss = built("csi")(by_image, torch.tensor(CSI["class_of_image"]).repeat_interleave(8)).total
    meets(loss, CSI["total"])
    meets(torch.autograd.grad(loss, projections)[0].norm(), CSI["gradient_norms"]["projections"])


def test_csis_score_meets_its_authors_values():
    logits = mean_over_turns(double(CSI["joint_logits"]).unflatten(2, (4, 3)).mT.flatten(2))
    meets(logits, CSI["mean_logits"])
    meets(score("turned-msp", logits), CSI["score"])


def test_dmpl_like_is_cider_plus_apexs_likelihood():
    objective, cider, apex = built("dmpl-like", k=2), built("cider"), ApexLoss([2] * 3, 3, update="mean").double()
    cider.prototypes, apex.prototypes = objective.coarse.prototypes, objective.prototypes
    z, labels = torch.randn(12, 3, dtype=torch.float64), torch.arange(12) % 3
    torch.testing.assert_close(objective(z, labels).total, cider(z, labels).total + apex(z, labels).terms["mle"])
    torch.testing.assert_close((objective.coarse.prototypes, objective.prototypes), (cider.prototypes, apex.prototypes))
