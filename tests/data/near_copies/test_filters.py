import numpy as np
from scipy.ndimage import map_coordinates

from apexctl.data.near_copies.alignment import warped
from apexctl.data.near_copies.filters import from_spectrum, spectrum

IMAGES = np.random.default_rng(0).standard_normal((3, 32, 32), np.float32)


def test_the_transforms_are_numpys():
    assert np.allclose(spectrum(IMAGES), np.fft.rfft2(IMAGES), atol=1e-4)
    assert np.allclose(from_spectrum(np.fft.rfft2(IMAGES)), IMAGES, atol=1e-4)
    places = np.array([-2, 0, 5])
    assert np.allclose(from_spectrum(spectrum(IMAGES), places), IMAGES[:, places[:, None], places], atol=1e-4)


def test_a_warp_interpolates_as_scipy_does():
    warps = (np.eye(2, 3) + np.random.default_rng(1).normal(0, 0.2, (3, 2, 3))).astype(np.float32)
    y, x = (2 * np.mgrid[:32, :32] + 1) / 32 - 1
    for image, warp, found in zip(IMAGES, warps, warped(IMAGES, warps)[0], strict=True):
        across, down = 16 * np.tensordot(warp, [x, y, np.ones_like(x)], 1) + 15.5
        assert np.allclose(found, map_coordinates(image, [down, across], order=1, mode="nearest"), atol=0.01)
