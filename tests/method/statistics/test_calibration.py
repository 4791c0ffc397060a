import pytest
import torch

from apexctl.errors import InputError
from apexctl.method.statistics.calibration import assign_folds, check_rate, images_needed, p_values, threshold


def test_p_values_count_ties_and_rounding_against_flagging():
    scores = torch.tensor([0.0, 2.00001, 2.5, 9.0, torch.nan])
    assert p_values(scores, torch.tensor([1.0, 2.0, 3.0])).tolist() == [1, 0.75, 0.5, 0.25, 0.25]


@pytest.mark.parametrize(("rate", "needed"), [(0.05, 19), (0.01, 99), (0.1, 9), (0.03, 33), (0.5, 1)])
def test_a_rate_needs_enough_images(rate, needed):
    assert images_needed(rate) == needed
    check_rate(rate, needed)
    with pytest.raises(InputError, match=f"needs {needed} calibration image"):
        check_rate(rate, needed - 1)


@pytest.mark.parametrize("seed", range(10))
def test_the_threshold_gives_the_same_verdicts_as_the_p_values(seed):
    torch.manual_seed(seed)
    calibration, scores = torch.randn(5 + 17 * seed).round(decimals=1), torch.randn(300).round(decimals=1)
    for rate in (0.01, 0.05, 0.1):
        assert torch.equal(scores > threshold(calibration, rate), p_values(scores, calibration) <= rate)


def test_folds_keep_copies_together_and_every_class_in_training():
    labels, content = torch.tensor([0] * 8 + [1, 1, 2, 2]), torch.tensor([0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9])
    fold = assign_folds(labels, content, 5)
    assert fold[0] == fold[1]
    assert fold[-2:].tolist() == [-1, -1]
    assert all(labels[fold != held].unique().tolist() == [0, 1, 2] for held in range(5))


def test_pictures_that_lie_in_two_classes_are_held_out_together():
    fold = assign_folds(torch.arange(2).repeat_interleave(10), torch.arange(10).repeat(2), 5)
    assert fold.tolist() == [0, 1, 2, 3, 4] * 4
