import torch
from torch.nn.functional import normalize

from apexctl.method.clusters import modes
from apexctl.method.neighbours import label_weight, nearest_others


def kinds(count, images, dim=64):
    which = torch.arange(images) % count
    return normalize(torch.randn(count, dim)[which] + 0.5 * torch.randn(images, dim), dim=1), which


def test_no_image_is_its_own_neighbour_in_any_chunk():
    x, _ = kinds(5, 1100, dim=8)
    expected = (x @ x.T).fill_diagonal_(-2)[:, :1050].topk(3).values
    torch.testing.assert_close(nearest_others(x, 1050, 3), expected)


def test_fine_labels_count_fully_and_broad_ones_not_at_all():
    x, kind = kinds(30, 600)
    assert [label_weight(x, labels) for labels in (kind, kind % 2, 0 * kind)] == [1, 0, 0]


def test_one_large_class_does_not_make_fine_labels_look_broad():
    x, kind = kinds(3, 900)
    kept = (kind == 0) | (torch.arange(900) < 30)
    assert label_weight(x[kept], kind[kept]) == 1


def test_modes_stay_within_a_class_and_have_about_the_size_asked_for():
    x, kind = kinds(6, 300)
    found = modes(x, kind % 3, 20, seed=0)
    assert len(torch.stack([found, kind % 3]).unique(dim=1).T) == len(found.unique()) == found.max() + 1
    assert 12 <= len(found.unique()) <= 15
