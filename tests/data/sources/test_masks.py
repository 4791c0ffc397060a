from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter

from apexctl.data.sources.faults.masks import looks_like_mask, marked, read_mask


def two_faults(first, second, kind=np.uint8):
    values = np.zeros((64, 96), kind)
    values[8:24, 8:24], values[40, 30:90] = second, first
    return values


@pytest.mark.parametrize(
    ("values", "mode"),
    [
        (two_faults(1, 1), "L"),
        (two_faults(1, 3), "L"),
        (two_faults(60, 255), "RGB"),
        (two_faults(1, 3), "P"),
        (two_faults(1, 60000, np.uint16), "I;16"),
    ],
)
def test_every_value_but_zero_is_a_fault(values, mode):
    Image.fromarray(values).convert(mode).save("mask.png")
    assert (marked(Path("mask.png")) == (values > 0)).all()
    assert looks_like_mask(Path("mask.png"))


@pytest.mark.parametrize("spoilt", ["jpeg", "once a jpeg", "blurred", "shrunk"])
def test_ringing_and_soft_edges_are_no_faults(spoilt):
    large = Image.new("L", (512, 512))
    ImageDraw.Draw(large).circle((250, 250), 90, 255)
    sharp, path = large.resize((128, 128), Image.Resampling.NEAREST), Path("mask.png")
    sharp.save("mask.jpg", quality=60)
    made = {"blurred": sharp.filter(ImageFilter.GaussianBlur(2)), "shrunk": large.resize((128, 128))}
    made.get(spoilt, Image.open("mask.jpg")).save(path)
    path = Path("mask.jpg") if spoilt == "jpeg" else path
    assert marked(path).sum() == pytest.approx(np.count_nonzero(sharp), rel=0.02)
    assert looks_like_mask(path)


def test_the_files_of_a_mask_are_joined():
    files = [Path("0.png"), Path("1.png")]
    for path, values in zip(files, (two_faults(255, 0), two_faults(0, 254)), strict=True):
        Image.fromarray(values).save(path)
    assert (read_mask(files, files[0]) == (two_faults(1, 1) > 0)).all()
    assert not read_mask([], files[0]).any()
