"""The filters that are applied to batches of square pictures [n, side, side].

Each is a product with a small matrix: at these sizes BLAS is several times faster than NumPy's FFT or a convolution.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Spectra = NDArray[np.complexfloating[Any, Any]]


def times(images: NDArray[Any], matrix: NDArray[Any]) -> NDArray[Any]:
    """`images @ matrix` as one large product, where NumPy would make one for each image."""
    return (images.reshape(-1, images.shape[-1]) @ matrix).reshape(*images.shape[:-1], matrix.shape[1])


@functools.cache
def _gaussian(side: int, sigma: float, step: int) -> Floats:
    centres = np.arange(0, side, step) + (step - 1) / 2
    exponents = -((centres[:, None] - np.arange(side)) ** 2) / (2 * sigma**2)
    weights = np.where(exponents < -10, 0, np.exp(exponents))  # denormal weights would be slow
    return np.asarray(weights / weights.sum(1, keepdims=True), np.float32)


def blur(images: NDArray[Any], sigma: float, step: int = 1) -> Floats:
    """A Gaussian blur, of which every `step`-th pixel is kept."""
    weights = _gaussian(images.shape[-1], sigma, step)
    return weights @ times(images.astype(np.float32, copy=False), weights.T)


def relief(thumbnails: NDArray[Any]) -> Floats:
    """Half-size pictures with the local brightness and contrast taken out, so that exposure hardly matters."""
    small = blur(thumbnails, 1.2, step=2)
    detail = small - blur(small, 2.0)
    energy = blur(detail**2, 2.5)
    overall = (energy * window(small.shape[-1])).mean((1, 2), keepdims=True)
    return np.asarray(detail / np.sqrt(energy + 0.25 * overall + 0.25))


@functools.cache
def window(side: int) -> Floats:
    """Weights that fade to the border, where shifted copies differ."""
    fade = np.sin(np.pi * (np.arange(side) + 0.5) / side)
    return np.outer(fade, fade).astype(np.float32)


@functools.cache
def _waves(side: int) -> Spectra:
    return np.fft.fft(np.eye(side)).astype(np.complex64)


def spectrum(images: Floats) -> Spectra:
    """What `np.fft.rfft2` gives."""
    side = images.shape[-1]
    half = np.ascontiguousarray(_waves(side)[:, : side // 2 + 1])
    return _waves(side) @ times(images, half.view(np.float32)).view(np.complex64)


def from_spectrum(spectra: Spectra, places: NDArray[np.int64] | slice = slice(None)) -> Floats:
    """What `np.fft.irfft2` gives, in the rows and columns `places` alone."""
    side = spectra.shape[-2]
    waves = _waves(side)[places] / np.float32(side)
    half = waves[:, : side // 2 + 1].copy()
    half[:, 1:-1] *= 2  # each of these frequencies also stands for its negative
    return times((waves.conj() @ spectra).view(np.float32), half.view(np.float32).T)
