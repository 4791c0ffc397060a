import numpy as np
import pytest
from scipy import ndimage

from apexctl.method.patches.marks import CONTRAST, SIZES, plant, smallest_caught, with_speck


@pytest.mark.parametrize(("ground", "sign"), [(40, 1), (200, -1)])
@pytest.mark.parametrize(("centre", "share"), [((30.3, 20.6), 1), ((0, 0), 0.25), ((60, 20), 0.5)])
def test_a_speck_has_the_area_of_its_circle_and_stands_out_from_any_ground(ground, sign, centre, share):
    pixels = np.full((40, 60, 3), ground, np.uint8)
    change = with_speck(pixels, *centre, diameter=16).astype(int) - pixels
    assert change[..., 0].sum() / CONTRAST == pytest.approx(sign * share * np.pi * 8**2, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_each_planted_speck_lies_in_the_patches_that_are_given_to_its_size(seed):
    marked = plant(np.zeros((280, 420, 3), np.uint8), 14, np.random.default_rng(seed))
    specks, count = ndimage.label(marked.pixels[..., 0])
    assert count == len(SIZES)
    for label in range(1, count + 1):
        row, column = (int(each // 14) for each in ndimage.center_of_mass(specks == label))
        diameter = 2 * np.sqrt(marked.pixels[..., 0][specks == label].sum() / CONTRAST / np.pi)
        assert diameter == pytest.approx(14 * SIZES[marked.nearest[row, column]], rel=0.1)


def test_the_smallest_size_is_one_from_which_on_nine_in_ten_are_caught():
    def caught(*of_ten):
        return smallest_caught(np.arange(10)[:, None] < np.array(of_ten))

    assert caught(0, 10, 8, 9, 10, 9, 10, 10) == SIZES[3]
    assert caught(*[10] * 8) == SIZES[0]
    assert caught(*[10] * 7, 8) is None
