import numpy as np
import pytest
from scipy.ndimage import convolve, zoom

from apexctl.embeddings import Embeddings, concatenate
from apexctl.runtime.maps import heat_map


@pytest.mark.parametrize(("shape", "size"), [((4, 6), (36, 54)), ((1, 9), (20, 100)), ((5, 5), (5, 5))])
def test_a_map_is_the_blurred_grid_stretched_bilinearly(shape, size):
    grid = np.random.default_rng(0).random(shape, np.float32)
    blurred = convolve(grid, np.outer([1, 6, 1], [1, 6, 1]) / 64, mode="nearest")
    expected = zoom(blurred, np.divide(size, shape), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(heat_map(grid, size, 0.125), expected, rtol=1e-5)


def test_grids_of_any_shape_come_back_from_one_batch():
    grids = [np.random.default_rng(0).random(shape) + 1 for shape in [(4, 4), (1, 16), (5, 3), (1, 1)]]
    batch = concatenate(Embeddings(np.ones((1, 8)), heat=grid[None]) for grid in grids)
    for row, grid in enumerate(grids):
        np.testing.assert_array_equal(batch.grid(row), grid)
