import numpy as np
from scipy import ndimage

from apexctl.runtime.maps import Box, hot_boxes


def test_boxes_are_those_of_the_connected_regions():
    for seed in range(30):
        hot = np.random.default_rng(seed).random((9, 14)) < 0.25
        regions = ndimage.find_objects(ndimage.label(hot, np.ones((3, 3)))[0])
        expected = {Box(5 * x.start, 10 * y.start, 5 * x.stop, 10 * y.stop, 2.0) for y, x in regions}
        assert set(hot_boxes(1.0 + hot, 1.5, 90, 70)) == expected


def test_the_hottest_box_comes_first_and_leaves_out_its_cool_rim():
    grid = np.array([[3, 1, 2.1, 9, 2.1]])
    assert hot_boxes(grid, 2, 10, 50) == (Box(30, 0, 40, 10, 9), Box(0, 0, 10, 10, 3))
