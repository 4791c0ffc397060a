"""JPEG files to measure on, cut from the two photos that come with scikit-learn."""

import io
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images

PHOTOS = [Image.fromarray(pixels) for pixels in load_sample_images().images]


def camera_jpeg(photo: Image.Image) -> bytes:
    """12 megapixels, with grain, so that the file is as large as a camera's."""
    pixels = np.asarray(photo.resize((4000, 3000))) + np.random.default_rng(0).normal(0, 4, (3000, 4000, 1))
    buffer = io.BytesIO()
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(buffer, "JPEG", quality=90)
    return buffer.getvalue()


def write_crops(folder: Path, count: int, side: int = 256, seed: int = 0) -> Path:
    """Distinct crops, with a class folder for each photo."""
    corners = np.random.default_rng(seed).choice(150 * 350, count, replace=False)
    for index, corner in enumerate(corners):
        (top, left), place = divmod(corner, 350), folder / str(index % 2)
        place.mkdir(parents=True, exist_ok=True)
        PHOTOS[index % 2].crop((left, top, left + side, top + side)).save(place / f"{index}.jpg")
    return folder
