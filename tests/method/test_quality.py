import pytest
import torch
from torch.nn.functional import normalize

from apexctl.method.prototypes import prototype_slots
from apexctl.method.quality import QualityAverage
from apexctl.method.ratings import close_pairs, closest_classes, merged


def at(*degrees):
    angles = torch.tensor(degrees, dtype=torch.float32).deg2rad()
    return torch.stack([angles.cos(), angles.sin()], dim=1)


def test_each_average_is_corrected_by_its_own_number_of_updates():
    prototypes, classes, average = at(0, 90, 180), torch.tensor([0, 1, 1]), QualityAverage(3, beta=0.1)
    slots = prototype_slots([1, 2])
    average.update(at(60, 90) @ prototypes.T, slots[[0, 1]], prototypes, slots[classes])
    average.update(at(0) @ prototypes.T, slots[[0]], prototypes, slots[classes])
    cohesion, separation = average.corrected(final_separation=torch.tensor([7.0, 7.0, 7.0]))
    assert cohesion.tolist() == pytest.approx([(0.9 * 0.5 + 1) / 1.9, 1, 0])
    assert separation.tolist() == pytest.approx([1, 1, 7])


def test_a_pair_of_classes_is_named_once_by_its_nearest_prototypes():
    prototypes, classes = at(0, 10, 70, 80, 100, 280).numpy(), torch.tensor([0, 0, 1, 1, 2, 2]).numpy()
    first, second, gaps = zip(*closest_classes(prototypes, classes, 5), strict=True)
    assert (first, second) == ((1, 0, 0), (2, 1, 2))
    assert gaps == pytest.approx((1 - at(20, 60, 80)[:, 0]).tolist(), abs=1e-6)


def test_pairs_cross_classes_and_merges_stay_within_one():
    prototypes, classes = normalize(at(0, 1, 3, 90), dim=1).numpy(), torch.tensor([0, 0, 1, 1]).numpy()
    assert [pair[:2] for pair in close_pairs(prototypes, classes, 0.01)] == [(1, 2), (0, 2)]
    assert merged(prototypes, classes).tolist() == [False, True, False, False]
