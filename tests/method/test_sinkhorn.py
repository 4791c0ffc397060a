import pytest
import torch

from apexctl.method.prototypes import prototype_classes, prototype_slots
from apexctl.method.sinkhorn import sinkhorn, sinkhorn_per_class

K = [3, 1, 4, 2]


def per_class(similarity, labels, epsilon):
    slots, weights = sinkhorn_per_class(similarity, labels, prototype_slots(K), epsilon, 3)
    return torch.zeros_like(similarity).scatter_add(1, slots.clamp(min=0), weights)


@pytest.mark.parametrize("epsilon", [0.05, 0.002])
@pytest.mark.parametrize("rounds", [1, 3])
def test_the_offsets_give_the_weights_of_the_iteration_in_log_space(epsilon, rounds):
    similarity = 2 * torch.rand(40, 12) - 1
    similarity[0], similarity[:, 0] = -1, -1  # at the small ε, their every exponential underflows
    log_w = similarity.double() / epsilon
    for _ in range(rounds):
        log_w = log_w.log_softmax(dim=0).log_softmax(dim=1)
    weights = (similarity / epsilon + sinkhorn(similarity, epsilon, rounds)).softmax(dim=1)
    torch.testing.assert_close(weights.double(), log_w.exp(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_it_matches_the_textbook_iteration_class_by_class(seed):
    torch.manual_seed(seed)
    similarity, labels = 2 * torch.rand(20, sum(K), dtype=torch.float64) - 1, torch.randint(len(K), (20,))
    expected = torch.zeros_like(similarity)
    for label in labels.unique():
        block = (labels == label)[:, None] & (prototype_classes(K) == label)
        w = (similarity[block].view(-1, K[label]) / 0.05).exp()
        for _ in range(3):
            w = w / w.sum(0)
            w = w / w.sum(1, keepdim=True)
        expected[block] = w.flatten()
    torch.testing.assert_close(per_class(similarity, labels, 0.05), expected)


@pytest.mark.parametrize(
    ("dtype", "epsilon", "batch", "spread"),
    [(torch.float16, 0.05, 32, 0.01), (torch.float32, 0.005, 32, 2), (torch.float32, 0.05, 2, 2)],
)
def test_weights_are_finite_and_sum_to_one(dtype, epsilon, batch, spread):
    similarity, labels = (1 - spread * torch.rand(batch, sum(K))).to(dtype), torch.randint(3, (batch,))
    weights = per_class(similarity, labels, epsilon)
    torch.testing.assert_close(weights.sum(1), torch.ones(batch, dtype=dtype))
    assert not weights[labels[:, None] != prototype_classes(K)].any()
