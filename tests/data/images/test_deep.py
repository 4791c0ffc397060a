"""Pillow cannot write most of these files, so they are put together from their formats' specifications."""

import struct
import zlib
from functools import partial

import numpy as np
import pytest
from PIL import Image
from support.images import encoded, picture

from apexctl.data.images.decode import Decoder
from apexctl.errors import ImageError

RGB = np.asarray(picture(0))


def png(values, *chunks):
    height, width, channels = values.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {1: 0, 2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    rows = values.astype(">u2", order="C").view(np.uint8)
    data = b"".join(b"\1" + np.diff(row, axis=0, prepend=np.uint8(0)).tobytes() for row in rows)
    parts = [b"IHDR" + header, *chunks, b"IDAT" + zlib.compress(data), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(part) - 4) + part + struct.pack(">I", zlib.crc32(part)) for part in parts
    )


def tiff(values, order="<", deflate=False, planar=False, tags=()):
    height, width, channels = values.shape
    values = values.astype(values.dtype.newbyteorder(order))
    strips = [part.tobytes() for part in (values.transpose(2, 0, 1) if planar else [values])]
    strips = [zlib.compress(strip) for strip in strips] if deflate else strips
    lengths = [len(strip) for strip in strips]
    fields = {256: [width], 257: [height], 258: [8 * values.itemsize] * channels, 259: [8 if deflate else 1]}
    fields |= {262: [2 if channels > 2 else 1], 273: np.cumsum([8, *lengths[:-1]]), 277: [channels], 279: lengths}
    fields |= {284: [1 + planar], 339: [1 + "uif".index(values.dtype.kind)] * channels}
    fields |= ({338: [2]} if channels == 4 else {}) | dict(tags)
    body, directory = b"".join(strips), struct.pack(f"{order}H", len(fields))
    for tag, numbers in sorted(fields.items()):
        data = struct.pack(f"{order}{len(numbers)}H", *numbers)
        if len(data) > 4:
            body, data = body + data, struct.pack(f"{order}I", 8 + len(body))
        directory += struct.pack(f"{order}HHI4s", tag, 3, len(numbers), data)
    mark = b"II" if order == "<" else b"MM"
    return mark + struct.pack(f"{order}HI", 42, 8 + len(body)) + body + directory + bytes(4)


def pnm(values, white=65535, plain=False):
    height, width, channels = values.shape
    body = " ".join(map(str, values.flat)).encode() if plain else values.astype(">u2").tobytes()
    return f"P{2 + (channels == 3) + 3 * (not plain)}\n{width} {height}\n{white}\n".encode() + body


def deep(values, bits):
    return (values / 255 * (2**bits - 1)).round().astype(np.uint16)


def error(content, expected, version=2):
    return np.abs(Decoder(32, version=version)(content).astype(int) - expected).max()


TIFFS = [partial(tiff, order=order, deflate=deflate) for order in "<>" for deflate in (False, True)]
PLANAR = [partial(tiff, order=order, planar=True) for order in "<>"]


@pytest.mark.parametrize("write", [png, pnm, partial(pnm, plain=True), *TIFFS, *PLANAR])
@pytest.mark.parametrize("channels", [1, 3])
def test_every_depth_gives_the_8_bit_picture_despite_a_hot_pixel(write, channels):
    if write in PLANAR and channels == 1:
        write = partial(write, planar=False)
    for bits in (10, 12, 14, 16):
        values, expected = deep(RGB[..., :channels], bits), RGB[..., :channels].copy()
        values[5, 5, 0], expected[5, 5, 0] = 65535, 255
        assert error(write(values), expected) == 0


@pytest.mark.parametrize(("write", "channels"), [(png, 1), (png, 3), *((write, 3) for write in TIFFS + PLANAR)])
@pytest.mark.parametrize("alpha_bits", [12, 16])
def test_alpha_of_either_depth_is_laid_over_white(write, channels, alpha_bits):
    colour, alpha = RGB[..., :channels], np.resize([255, 128, 0], (32, 32, 1))
    values = np.dstack([deep(colour, 12), deep(alpha, alpha_bits)])
    assert error(write(values), colour * (alpha / 255) + 255 - alpha) <= 1


def test_premultiplied_alpha():
    values = deep(np.dstack([RGB / 2, np.full((32, 32), 127.5)]), 16)
    assert error(tiff(values, tags={338: [1]}), RGB / 2 + 127.5) <= 1.5


@pytest.mark.parametrize("channels", [1, 3])
def test_a_transparent_colour(channels):
    values, expected = deep(RGB[..., :channels], 12), RGB[..., :channels].copy()
    values[:8], expected[:8] = 40_000, 255
    assert error(png(values, b"tRNS" + struct.pack(">H", 40_000) * channels), expected) == 0


@pytest.mark.parametrize("write", TIFFS)
@pytest.mark.parametrize(("dtype", "scale"), [("i2", 16), ("i4", 16), ("f4", 1 / 255)])
def test_signed_and_float_tiff(write, dtype, scale):
    assert error(write(RGB[..., :1].astype(dtype) * scale), RGB[..., :1]) <= 1


@pytest.mark.parametrize("channels", [1, 3])
def test_orientation_and_a_declared_depth_are_kept(channels):
    upright, exif = RGB[..., :channels], Image.Exif()
    stored, exif[0x0112] = deep(np.rot90(upright), 12), 6
    assert error(png(stored, b"eXIf" + exif.tobytes()[6:]), upright) == 0
    assert error(tiff(stored, tags={0x0112: [6]}), upright) == 0
    assert error(pnm(deep(upright // 8, 12), 4095), upright // 8) == 0


def test_white_is_zero():
    assert error(tiff(deep(RGB[..., :1], 16), tags={262: [0]}), 255 - RGB[..., :1]) == 0


def test_compressed_planes_are_read_or_refused_but_never_black():
    assert error(tiff(deep(RGB, 16), deflate=True, planar=True), RGB) == 0
    with pytest.raises(ImageError, match="save it interleaved"):
        Decoder(32)(tiff(deep(RGB, 12), deflate=True, planar=True))


@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
@pytest.mark.parametrize("write", [png, tiff, pnm])
def test_a_cut_file_is_refused(write):
    with pytest.raises(ImageError):
        Decoder(32)(write(deep(RGB, 12))[:-400])


@pytest.mark.parametrize("write", [png, tiff])
def test_version_1_keeps_the_high_byte_and_the_hot_pixel(write):
    values = deep(RGB, 12)
    values[5, 5] = 65535
    assert error(write(values), values >> 8, version=1) == 0
    assert error(write(values[..., :1]), (values[..., :1] / 257).round(), version=1) == 0


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "PPM"])
def test_a_dark_8_bit_picture_is_untouched(kind):
    assert error(encoded(Image.fromarray(RGB // 32), kind), RGB // 32) == 0
