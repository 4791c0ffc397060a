import struct
import sys
import zlib

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms
from support.images import encoded, picture

from apexctl.data.images.decode import Decoder
from apexctl.errors import ImageError

UPRIGHT = picture(0, size=64)


def decode(content, size):
    return Decoder(size)(content)


def differs_by(content, expected=UPRIGHT):
    return np.abs(decode(content, 64).astype(int) - np.asarray(expected.convert("RGB"))).mean()


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "WEBP", "TIFF", "BMP", "AVIF", "GIF", "JPEG2000", "PPM"])
def test_formats(kind):
    assert differs_by(encoded(UPRIGHT, kind)) < 5


@pytest.mark.parametrize(
    ("mode", "kind"),
    [("L", "JPEG"), ("P", "PNG"), ("RGBA", "PNG"), ("LA", "PNG"), ("CMYK", "JPEG"), ("CMYK", "TIFF"), ("1", "PNG")],
)
def test_colour_modes(mode, kind):
    image = UPRIGHT.convert(mode)
    assert differs_by(encoded(image, kind), image) < 3


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "TIFF"])
def test_an_animation_gives_its_first_frame(kind):
    assert differs_by(encoded(UPRIGHT, kind, save_all=True, append_images=[picture(1, size=64)])) < 5


def test_transparency_shows_white_whatever_colour_hides_under_it():
    assert (decode(encoded(Image.new("RGBA", (8, 8), (255, 0, 0, 0))), 8) == 255).all()
    assert (decode(encoded(Image.new("P", (8, 8), 0), transparency=0), 8) == 255).all()


def test_heic_is_read_with_its_extra_and_names_the_extra_without(monkeypatch):
    pillow_heif.register_heif_opener()
    content = encoded(UPRIGHT, "HEIF", quality=90)
    assert differs_by(content) < 5
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ImageError, match='"heic" extra'):
        decode(content, 64)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_gives_the_upright_picture(orientation, kind):
    a, t = np.asarray(UPRIGHT), np.asarray(UPRIGHT).transpose(1, 0, 2)
    stored = [a, a[:, ::-1], a[::-1, ::-1], a[::-1], t, t[::-1], t[::-1, ::-1], t[:, ::-1]][orientation - 1]
    exif = Image.Exif()
    exif[0x0112] = orientation
    assert differs_by(encoded(Image.fromarray(stored), kind, exif=exif)) < 5


@pytest.mark.parametrize(
    ("values", "dtype", "kind", "expected"),
    [
        ([0, 16384, 32768, 49151], np.uint16, "PNG", [0, 64, 128, 191]),
        ([0, 1000, 2000, 3000], np.uint16, "TIFF", [0, 85, 170, 255]),
        ([0, 0.2, 0.4, 0.6], np.float32, "TIFF", [0, 51, 102, 153]),
        ([-1000, 0, 1000, 2000], np.float32, "TIFF", [0, 85, 170, 255]),
        ([np.nan, 0, np.inf, 500], np.float32, "TIFF", [0, 0, 255, 255]),
        ([0, 0, 0, 0], np.uint16, "PNG", [0, 0, 0, 0]),
    ],
)
def test_version_1_scales_deep_grey_as_its_runs_expect(values, dtype, kind, expected):
    content = encoded(Image.fromarray(np.array(values, dtype).reshape(2, 2)), kind)
    assert Decoder(2, version=1)(content)[..., 0].flatten().tolist() == expected


def test_a_colour_profile_is_applied_and_a_broken_one_ignored():
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"????").replace(b"bXYZ", b"rXYZ").replace(b"????", b"bXYZ")
    red = Image.new("RGB", (4, 4), "red")
    assert decode(encoded(red, icc_profile=swapped), 4)[0, 0].tolist() == pytest.approx([0, 0, 255], abs=2)
    assert decode(encoded(red, icc_profile=b"nonsense"), 4)[0, 0].tolist() == [255, 0, 0]


def test_a_wide_photo_gives_its_centre_square_at_reduced_scale():
    wide = Image.new("RGB", (2400, 1600))
    wide.paste(UPRIGHT.resize((1600, 1600)), (400, 0))
    assert differs_by(encoded(wide, "JPEG")) < 4


def test_a_200_megapixel_photo_is_ordinary():
    assert (decode(encoded(Image.new("L", (16320, 12240), 128), "JPEG"), 8) == 128).all()


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [23_000, 60_000])
def test_an_image_over_the_limit_is_refused_from_its_header(side):
    content = bytearray(encoded(UPRIGHT))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(ImageError, match="limit of 500 megapixels"):
        decode(bytes(content), 8)


@pytest.mark.parametrize(
    ("content", "reason"),
    [(b"", "empty"), (encoded(UPRIGHT, "JPEG")[:-200], "truncated"), (b"<html>Not found</html>", "not in an image")],
    ids=["empty", "cut", "page"],
)
def test_a_bad_file_gives_its_reason(content, reason):
    with pytest.raises(ImageError, match=reason):
        decode(content, 8)
