import pytest
import torch

from apexctl.method.folds import NEVER_HELD_OUT, assign_folds


@pytest.mark.parametrize("seed", range(10))
def test_no_group_is_parted_and_every_fold_leaves_every_class_to_learn(seed):
    generator = torch.Generator().manual_seed(seed)
    groups = (torch.rand(60, generator=generator) ** 3 * (2 + 3 * seed)).long()
    labels = (torch.rand(60, generator=generator) ** 4 * 5).long()
    fold = assign_folds(labels, groups)
    assert all(len(fold[groups == group].unique()) == 1 for group in groups.unique())
    assert all(torch.equal(labels[fold != number].unique(), labels.unique()) for number in range(5))


def test_single_images_are_dealt_evenly_by_class_and_in_all():
    labels = torch.arange(3).repeat_interleave(torch.tensor([10, 7, 3]))
    fold = assign_folds(labels, torch.arange(20))
    assert fold.bincount().tolist() == [4] * 5
    assert [int(fold[labels == label].bincount().max()) for label in range(3)] == [2, 2, 1]


def test_a_giant_group_has_a_fold_to_itself():
    groups = torch.cat([torch.arange(1, 21), torch.zeros(80, dtype=torch.int64)])
    assert sorted(assign_folds(torch.zeros_like(groups), groups).bincount().tolist()) == [5, 5, 5, 5, 80]


def test_a_class_of_one_group_is_never_held_out():
    fold = assign_folds(torch.tensor([0, 0, 0, 1, 1, 1]), torch.tensor([7, 7, 7, 1, 2, 3]))
    assert fold[:3].tolist() == [NEVER_HELD_OUT] * 3
    assert len(set(fold[3:].tolist()) - {NEVER_HELD_OUT}) == 3
