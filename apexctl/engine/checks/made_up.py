"""Whether pictures that belong in no data set are flagged."""

import io
from functools import partial

import numpy as np
from PIL import Image, ImageDraw

from apexctl.engine.checks.subject import NO_THRESHOLD, Subject
from apexctl.run.checks import Outcome
from apexctl.runtime.items import Item

_SIDE = 224


def check_made_up(subject: Subject) -> Outcome:
    if not subject.has_threshold:
        return NO_THRESHOLD
    flagged = subject.flagged([Item(name, partial(_as_file, image)) for name, image in pictures_to_flag().items()])
    passed = [name for name, is_flagged in flagged.items() if not is_flagged]
    share = 1 - len(passed) / len(flagged)
    finding = f"It flags {len(flagged) - len(passed)} of {len(flagged)} blank, noisy and foreign pictures"
    finding += f", and takes these for known: {', '.join(passed)}." if passed else "."
    if share > 0.5:
        return Outcome("passed", finding, figure=share)
    way_out = (
        "Look through the report for such pictures among the training images, and remove them. If there are none, "
        "the detector tells too little apart: add images, or try another --recipe."
    )
    return Outcome("failed", finding, way_out, share)


def pictures_to_flag() -> dict[str, Image.Image]:
    """The same few pictures every time, by name."""
    rng, shapes = np.random.default_rng(0), Image.new("RGB", (_SIDE, _SIDE), "magenta")
    for colour in ("lime", "blue", "yellow", "cyan", "black", "red", "white"):
        ImageDraw.Draw(shapes).polygon(rng.integers(0, _SIDE, 6).tolist(), colour)
    noise = Image.fromarray(rng.integers(0, 256, (_SIDE // 4, _SIDE // 4, 3), np.uint8))
    return {
        "a black frame": Image.fromarray(rng.integers(0, 4, (_SIDE, _SIDE, 3), np.uint8)),
        "a white frame": Image.new("RGB", (_SIDE, _SIDE), "white"),
        "noise": noise.resize((_SIDE, _SIDE), Image.Resampling.NEAREST),  # coarse, so that shrinking does not erase it
        "coloured triangles": shapes,
    }


def _as_file(image: Image.Image) -> bytes:
    """A file's embeddings are cached; those of bare pixels are not."""
    content = io.BytesIO()
    image.save(content, "BMP")
    return content.getvalue()
