import numpy as np
import pytest
from support.images import picture

from apexctl.data.images.levels import to_picture

GREY = np.asarray(picture(0, size=64).convert("L"))


def error(values, expected):
    return np.abs(np.asarray(to_picture(values)).astype(int) - expected).max()


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32])
@pytest.mark.parametrize("bits", [8, 10, 12, 14, 16])
@pytest.mark.parametrize("exposure", [1, 0.5])
def test_every_depth_keeps_its_brightness(bits, dtype, exposure):
    assert error((GREY / 255 * exposure * (2**bits - 1)).astype(dtype), GREY * exposure) <= 1


@pytest.mark.parametrize("where", [np.s_[0, 0], np.s_[9:11, 9:11], np.s_[:30, 7], np.s_[::13, ::13]])
@pytest.mark.parametrize(
    ("dtype", "defect", "shown"),
    [(np.uint16, 65535, 255), (np.uint16, 0, 0), (np.int16, -32768, 0), (np.float32, np.nan, 0), ("f4", 3e38, 255)],
)
def test_defects_change_only_themselves(where, dtype, defect, shown):
    values, expected = GREY.astype(dtype) * 16, GREY.copy()
    values[where], expected[where] = defect, shown
    assert error(values, expected) <= 1


@pytest.mark.parametrize("sky", [0, 300])
def test_a_lone_star_is_not_a_defect(sky):
    y, x = np.mgrid[-64:64, -64:64]
    values = (sky + 50_000 * np.exp(-(x**2 + y**2) / 2)).astype(np.uint16)
    assert error(values, values / 257) <= 1


@pytest.mark.parametrize(("scale", "dtype"), [(257, np.uint16), (256, np.uint16), (1 / 255, np.float32)])
def test_a_dark_picture_of_known_depth_stays_dark(scale, dtype):
    assert error((GREY // 8).astype(dtype) * scale, GREY // 8) <= 1


@pytest.mark.parametrize(("half", "dtype"), [(1, np.float32), (2048, np.int16), (32768, np.int16)])
def test_signed_data_is_centred(half, dtype):
    grey = np.arange(20, 236).reshape(12, 18)
    assert error(((grey / 127.5 - 1) * half).astype(dtype), grey) <= 1


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([-1000, 0, 1000, 2000], [0, 85, 170, 255]),
        ([-3, 0, 1365, 4095], [0, 0, 85, 255]),
        ([0, 0.001, 0.002, 0.003], [0, 85, 170, 255]),
        ([0, 1e6, 2e6, 3e6], [0, 85, 170, 255]),
        ([0, 85, 170, 260.5], [0, 85, 170, 255]),
        ([0, 0, 0, 0], [0, 0, 0, 0]),
    ],
)
def test_unusual_ranges(values, expected):
    assert error(np.array([values]), expected) == 0
