import pytest
import torch

from apexctl.method.prototypes import prototype_classes, prototype_slots
from apexctl.method.sinkhorn import sinkhorn_per_class

K = [3, 1, 4, 2]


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
    torch.testing.assert_close(sinkhorn_per_class(similarity, labels, prototype_slots(K), 0.05, 3), expected)


@pytest.mark.parametrize(
    ("dtype", "epsilon", "batch", "spread"),
    [(torch.float16, 0.05, 32, 0.01), (torch.float32, 0.005, 32, 2), (torch.float32, 0.05, 2, 2)],
)
def test_weights_are_finite_and_sum_to_one(dtype, epsilon, batch, spread):
    similarity, labels = (1 - spread * torch.rand(batch, sum(K))).to(dtype), torch.randint(3, (batch,))
    weights = sinkhorn_per_class(similarity, labels, prototype_slots(K), epsilon, 3)
    torch.testing.assert_close(weights.sum(1), torch.ones(batch, dtype=dtype))
    assert not weights[labels[:, None] != prototype_classes(K)].any()
