import numpy as np
import pytest
from support.images import scene

from apexctl.data.images.blank import find_blank

SCENES = [np.asarray(scene(seed, (64, 64))) for seed in range(12)]


def flat(level, noise=1.0, seed=0):
    return np.random.default_rng(seed).normal(level, noise, (64, 64)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("level", [0, 2, 128, 255])
def test_a_flat_frame_of_any_level_is_blank(level):
    assert find_blank([*SCENES, flat(level)]) == {12: "blank"}


def test_a_frame_that_is_nearly_all_clipped_is_saturated():
    blinded = np.full((64, 64), 255, np.uint8)
    blinded[:3] = 40
    assert find_blank([blinded, *SCENES, flat(1), flat(1)]) == {0: "saturated", 13: "blank", 14: "blank"}


def test_a_set_that_shades_into_plain_pictures_loses_none():
    assert find_blank([*SCENES, *(flat(128, noise) for noise in (0.5, 1, 2, 4, 8, 16))]) == {}


def test_a_set_or_a_class_that_is_mostly_plain_is_meant_so():
    plain = [flat(128, seed=seed) for seed in range(5)]
    assert find_blank([*plain, *SCENES[:2]]) == {}
    assert find_blank([*plain, *SCENES, flat(0)], ["empty"] * 5 + ["full"] * 13) == {17: "blank"}
    assert find_blank([]) == {}
