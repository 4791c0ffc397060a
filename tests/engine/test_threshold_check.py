import numpy as np

from apexctl.engine.checks.threshold import hot_few

TWO_LOOKS = np.r_[np.linspace(1.6, 1.35, 9), np.linspace(1.1, 0.7, 14)]


def test_faults_above_a_gap_are_found_though_the_good_parts_vary_widely():
    for suspect in (False, True):
        assert hot_few(TWO_LOOKS, suspect) == 0
        assert hot_few(np.r_[2.6, 2.4, TWO_LOOKS], suspect) == 2


def test_a_lower_step_counts_only_in_a_folder_that_held_bad_images():
    assert [hot_few(np.r_[2.05, TWO_LOOKS], suspect) for suspect in (False, True)] == [0, 1]
