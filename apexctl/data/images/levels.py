"""From values of any depth to 256 levels. A file seldom says how many of its bits it uses, so the values decide."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

Values = NDArray[Any]

GUESS = "guessed white"
"""The key in a picture's `info` of the usual white that its values were taken to have."""

_WHITES = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_SIGNED_WHITES = (1, 2**7, 2**9, 2**11, 2**13, 2**15)
_NEGLIGIBLE = 1 / 16
_FLOAT_OVERSHOOT = 1.1  # resampling and filtering push floats a little past white
_MOST_HOT = 0.01
_HOT_RATIO = 3


def to_picture(values: Values, white: float | None = None) -> Image.Image:
    """An 8-bit image of values [H, W] or [H, W, C]; the last of 2 or 4 channels is alpha. Give `white` if known."""
    colour, alpha = np.atleast_3d(values), None
    if colour.shape[2] in (2, 4):
        colour, alpha = colour[..., :-1] * (colour[..., -1:] > 0), colour[..., -1]
    stated = white
    black, white = (0, white) if white else _range_of(colour)
    bands = [_levels(colour[..., band], black, white) for band in range(colour.shape[2])]
    if alpha is not None:
        # Some writers give alpha the depth of the colours, and others that of the file.
        most = int(alpha.max())
        opaque = most if most in _WHITES else next(step for step in _WHITES if step >= max(most, white))
        bands.append(_levels(alpha, 0, opaque))
    picture = Image.merge(("L", "LA", "RGB", "RGBA")[len(bands) - 1], bands)
    picture.info = {GUESS: int(white)} if not stated and white in _WHITES else {}
    return picture


def _levels(plane: Values, black: float, white: float) -> Image.Image:
    with np.errstate(over="ignore"):  # "no data" is often marked by the largest float
        scaled = (plane.astype(np.float32) - black) * (255 / ((white - black) or 1))
    return Image.fromarray(np.nan_to_num(scaled, copy=False).clip(0, 255).round().astype(np.uint8))


def _range_of(colour: Values) -> tuple[float, float]:
    """Black and white: those of the least usual depth that holds the values, so that pictures stay comparable."""
    slack = 1.0
    if colour.dtype.kind == "f":
        colour, slack = np.nan_to_num(colour, posinf=0, neginf=0), _FLOAT_OVERSHOOT
    elif colour.dtype == np.uint16 and np.gcd.reduce(colour, axis=None) in (256, 257):
        return 0, 2**16 - 1  # widened from 8 bits, however dark it is
    high = _brightest(np.maximum.reduce(list(colour.transpose(2, 0, 1))))
    low = -_brightest(-colour.min(axis=2).astype(np.float32)) if colour.min() < 0 else 0
    if high == low == 0:  # lone points on black are the picture
        high = float(colour.max())

    if low < -high * _NEGLIGIBLE:
        fits = (step for step in _SIGNED_WHITES if step / 2 < min(-low, high) and max(-low, high) <= step * slack)
        return (-step, step) if (step := next(fits, None)) else (low, high)
    return 0, next((step for step in _WHITES if step * _NEGLIGIBLE <= high <= step * slack), high)


def _brightest(plane: Values) -> float:
    """The highest value, at least 0, that is not a hot pixel's.

    A star or a fluorescent spot lights its neighbours and a sensor's defect does not; a percentile would lose both.
    """
    rank = plane.size - 1 - int(plane.size * _MOST_HOT)
    common = max(0.0, float(np.partition(plane, rank, axis=None)[rank]))
    rows, columns = np.nonzero(plane > common)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(plane, 1, "reflect"), (3, 3))[rows, columns]
    rare = plane[rows, columns].astype(np.float64)
    medians = np.sort(around.reshape(-1, 9))[:, 4]
    return float(rare[rare / _HOT_RATIO <= medians].max(initial=common))


def to_grey_of_version_1(image: Image.Image) -> Image.Image:
    """Scale by the format's range if the image uses it, else by the image's own. Older runs depend on every bit."""
    values = np.asarray(image, dtype=np.float32)
    finite = values[np.isfinite(values)]
    black, white = float(finite.min(initial=0)), float(finite.max(initial=0))
    full_range = 1 if image.mode == "F" else 65535
    if black == 0 and full_range / 4 <= white <= full_range:
        white = full_range
    grey = np.nan_to_num((values - black) / ((white - black) or 1)).clip(0, 1)
    if "transparency" in image.info:
        grey[values == image.info["transparency"]] = 1
    return Image.fromarray((255 * grey).round().astype(np.uint8))
