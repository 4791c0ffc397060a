import math

import pytest
import torch
from support.worked_step import APEX, CONSTANTS, EMBEDDINGS, LABELS, PALM, TAU_Q
from torch.nn.functional import normalize

from apexctl import ApexLoss
from apexctl.method.objectives.base import Batch, Sizes
from apexctl.method.objectives.cider import CiderLoss
from apexctl.method.objectives.palm import PalmLoss
from apexctl.method.objectives.registry import OBJECTIVES
from apexctl.method.objectives.supcon import SupConLoss
from apexctl.method.quality import rate_prototypes
from apexctl.method.ratings import confidence
from apexctl.method.sinkhorn import sinkhorn_per_class
from apexctl.recipe import Recipe


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def meets(actual, expected):
    torch.testing.assert_close(actual.double(), double(expected), atol=1e-5, rtol=0)


def worked(objective, reference):
    objective.double().prototypes = normalize(double(reference["prototypes"]), dim=1)
    return double(EMBEDDINGS).requires_grad_(), torch.tensor(LABELS)


def test_apex_meets_the_worked_step():
    objective = ApexLoss([3, 2, 1], 4, **CONSTANTS)
    z, labels = worked(objective, APEX)
    similarity = normalize(z, dim=1) @ objective.prototypes.T
    slots, weights = sinkhorn_per_class(similarity, labels, objective.slots, 0.05, 3)
    meets(torch.zeros_like(similarity).scatter_add(1, slots.clamp(min=0), weights), APEX["weights"])

    loss = objective(z, labels)
    meets(loss.terms["mle"], APEX["loss_mle"])
    meets(loss.terms["contrast"], APEX["loss_pc"])
    meets(loss.total, APEX["loss_mle"] + APEX["loss_pc"])
    meets(objective.prototypes, APEX["updated_prototypes"])
    meets(torch.autograd.grad(loss.terms["contrast"], z)[0].norm(), APEX["loss_pc_gradient_norm"])


def test_quality_meets_the_worked_step_exactly_and_as_a_corrected_average():
    objective = ApexLoss([3, 2, 1], 4, **CONSTANTS)
    z, labels = worked(objective, APEX)
    before = objective.prototypes
    objective(z, labels)
    rated = rate_prototypes(normalize(z, dim=1), labels, before, objective.prototype_class, objective.quality)

    assert rated.classes.tolist() == APEX["prototype_class"]
    assert rated.samples.tolist() == APEX["samples"]
    for cohesion, separation in (rated.terms(Recipe(quality=source)) for source in ("exact", "moving-average")):
        meets(cohesion, APEX["cohesion"])
        meets(separation, APEX["separation"])
        meets(
            torch.from_numpy(confidence((cohesion + separation).numpy(), rated.classes.numpy(), TAU_Q)),
            APEX["confidence"],
        )


def test_palm_meets_its_authors_values():
    objective = PalmLoss(3, 4, k=3, top=2, contrast_weight=1, **CONSTANTS)
    z, labels = worked(objective, PALM)
    loss = objective(z, labels)
    meets(loss.terms["mle"], PALM["loss_mle"])
    meets(loss.terms["contrast"], PALM["loss_pc"])
    meets(objective.prototypes, PALM["updated_prototypes"])
    meets(torch.autograd.grad(loss.total, z)[0].norm(), PALM["total_gradient_norm"])


def same_value_and_gradient(actual, expected, z):
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(torch.autograd.grad(actual, z), torch.autograd.grad(expected, z))


def plain_apex(z, labels, p, classes):
    """The paper's equations on whole matrices."""
    similarity, own, same = z @ p.T, labels[:, None] == classes, classes[:, None] == classes
    w = (similarity.detach() / 0.05).exp() * own
    for _ in range(3):
        w = normalize(normalize(w, p=1, dim=0, eps=1e-300), p=1, dim=1)
    terms = (similarity / 0.1).exp() * torch.where(own, w, 1 / same.sum(1).double())
    p = normalize(0.9 * p + 0.1 * w.T @ z, dim=1)
    pairs = (p @ p.T / 0.5).exp()
    within = torch.where(same.sum(1) > 1, (pairs * same).sum(1) - pairs.diagonal(), math.exp(2))
    return -((terms * own).sum(1) / terms.sum(1)).log().mean() - (within / (pairs * ~same).sum(1)).log().mean(), p


def plain_palm(z, labels, p, classes):
    def balanced(p):
        w = (z @ p.T / 0.05).exp().detach()
        for _ in range(3):
            w = normalize(normalize(w, p=1, dim=0), p=1, dim=1)
        return w

    w = balanced(p) * (labels[:, None] == classes)
    kept = w >= w.topk(5).values[:, -1:]
    p = normalize(0.9 * p + 0.1 * normalize(normalize(w * kept, p=1, dim=1), p=1, dim=0).T @ z, dim=1)
    mle = -(normalize(balanced(p) * kept, p=1, dim=1) * (z @ p.detach().T / 0.1).log_softmax(dim=1)).sum(1).mean()
    logits, others = p @ p.T / 0.5, ~torch.eye(len(p), dtype=torch.bool)
    classmates = (classes[:, None] == classes) & others
    return mle + ((logits.exp() * others).sum(1).log() - (logits * classmates).sum(1) / 5).mean(), p


@pytest.mark.parametrize(("name", "plain"), [("apex", plain_apex), ("palm", plain_palm)])
def test_a_step_of_the_papers_size_matches_the_plain_equations(name, plain):
    """Only at such a size do the scattered sums take over."""
    objective = Recipe(objective=name, beta=0.1).build_objective(Sizes([1, 2, 4, 3] * 25, 128, 128, 10))
    z, labels = torch.randn(512, 128, requires_grad=True), torch.randint(99, (512,))
    expected, moved = plain(
        normalize(z.double(), dim=1), labels, objective.prototypes.double(), objective.prototype_class
    )
    actual = objective(z, labels).total
    torch.testing.assert_close(actual, expected.float())
    torch.testing.assert_close(objective.prototypes, moved.float())
    torch.testing.assert_close(torch.autograd.grad(actual, z), torch.autograd.grad(expected, z), atol=1e-8, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_cider_matches_a_plain_loop(seed):
    torch.manual_seed(seed)
    z, labels = torch.randn(14, 5, dtype=torch.float64, requires_grad=True), torch.randint(3, (14,))
    objective = CiderLoss(4, 5, tau=0.1, compactness_weight=2, momentum=0.8, beta=0.1).double()
    unit, p = normalize(z, dim=1), list(objective.prototypes)
    for sample, label in zip(unit, labels, strict=True):
        p[label] = normalize(0.8 * p[label] + 0.2 * sample, dim=0)
    compactness = sum(
        sum((sample @ each.detach() / 0.1).exp() for each in p).log() - sample @ p[label].detach() / 0.1
        for sample, label in zip(unit, labels, strict=True)
    )
    dispersion = sum((sum((p[i] @ p[j] / 0.1).exp() for j in range(4) if j != i) / 3).log() for i in range(4))

    same_value_and_gradient(objective(z, labels).total, 2 * compactness / 14 + dispersion / 4, z)
    torch.testing.assert_close(objective.prototypes, torch.stack(p))


@pytest.mark.parametrize("seed", range(3))
def test_supcon_matches_a_plain_loop(seed):
    torch.manual_seed(seed)
    z, labels = torch.randn(12, 5, dtype=torch.float64, requires_grad=True), torch.randint(3, (6,)).repeat(2)
    unit, total = normalize(z, dim=1), 0
    for i in range(12):
        weights = {j: (unit[i] @ unit[j] / 0.1).exp() for j in range(12) if j != i}
        shares = [(weight / sum(weights.values())).log() for j, weight in weights.items() if labels[j] == labels[i]]
        total -= sum(shares) / len(shares)
    same_value_and_gradient(SupConLoss(tau=0.1)(z, labels).total, total / 12, z)


@pytest.mark.parametrize("name", ["apex", "palm", "cider", "dmpl-like"])
def test_prototypes_move_only_in_training_and_only_for_classes_in_the_batch(name):
    objective = Recipe(objective=name, beta=0.1).build_objective(Sizes([2, 3, 2], 8, 8, 10))
    z, labels, before = torch.randn(2, 8, requires_grad=True), torch.tensor([0, 2]), objective.prototypes
    objective.eval()(z, labels)
    assert torch.equal(objective.prototypes, before)

    objective.train()(z, labels).total.backward()
    absent = objective.prototype_class == 1
    assert torch.equal(objective.prototypes[absent], before[absent])
    assert not torch.equal(objective.prototypes[~absent], before[~absent])
    assert z.grad.isfinite().all()
    assert not objective.prototypes.requires_grad
    assert not list(objective.parameters())


def test_the_maths_stays_in_float32_under_autocast():
    z, labels, objective = torch.randn(16, 8).bfloat16(), torch.arange(16) % 2, ApexLoss([2, 3], 8).eval()
    with torch.autocast("cpu", torch.bfloat16):
        mixed = objective(z, labels).total
    assert mixed.dtype == torch.float32
    assert torch.equal(mixed, objective(z.float(), labels).total)


def test_a_plain_loop_separates_two_classes_with_one_prototype_each():
    labels = torch.arange(64) % 2
    x, model, objective = (
        torch.randn(64, 6) + 2 * labels[:, None],
        torch.nn.Linear(6, 8),
        ApexLoss([1, 1], 8, beta=0.01),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(100):
        loss = objective(model(x), labels).total
        assert math.isfinite(loss.item())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert objective.prototypes[0] @ objective.prototypes[1] < 0
    assert torch.equal((model(x) @ objective.prototypes.T).argmax(dim=1), labels)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_step_never_reads_a_value_back_from_the_device(name):
    """The meta device holds no values, so any read fails there. Queues are read once, to see that they are full."""
    objective = Recipe(objective=name).build_objective(Sizes([2, 3, 1], 3, 3, 4))
    z, labels = torch.randn(24, 3), torch.arange(24) % 3
    objective(z, labels, Batch(8, 0.5, features=z, head=torch.neg))
    z = z.to("meta").requires_grad_()
    batch = Batch(8, 0.5, to_device=lambda tensor: tensor.to("meta"), features=z, head=torch.neg)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "autocast", lambda *_, **__: torch.enable_grad())
        objective.to("meta")(z, labels.to("meta"), batch).total.backward()
    assert z.grad.shape == z.shape
    assert all(parameter.grad is not None for parameter in objective.parameters())
