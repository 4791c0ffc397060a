import io

import numpy as np
import pytest
import torch
from PIL import Image, ImageSequence
from support.images import encoded, picture

from apexctl import Detector
from apexctl.data.images.decode import Decoder
from apexctl.data.images.in_memory import each_image, pixels_of
from apexctl.errors import ImageError, InputError

RGB, PNG = np.asarray(picture(0)), encoded(picture(0))
TWELVE_BITS = (RGB / 255 * 4095).round().astype(np.uint16)


def pixels(images, version=2):
    return np.stack([pixels_of(image, Decoder(32, version=version)) for image in list(each_image(images))])


def test_every_form_gives_the_same_pixels_alone_and_mixed():
    forms = [RGB, RGB / 255, (RGB / 255).astype(np.float16), TWELVE_BITS, TWELVE_BITS.astype(">u2")]
    forms += [np.asfortranarray(RGB), np.asarray(picture(0).convert("RGBA")), picture(0)]
    forms += [PNG, bytearray(PNG), memoryview(PNG), io.BytesIO(PNG), torch.tensor(RGB).permute(2, 0, 1)]
    forms += [Image.open(io.BytesIO(b"P6 32 32 65535\n" + TWELVE_BITS.astype(">u2").tobytes()))]
    for form in forms:
        np.testing.assert_array_equal(pixels(form), [RGB])
    for many in (forms, iter(forms), np.stack([RGB] * len(forms))):
        np.testing.assert_array_equal(pixels(many), [RGB] * len(forms))


def test_grey_bool_and_transparent_arrays():
    grey = RGB[..., :1]
    assert (pixels([grey, grey[..., 0], TWELVE_BITS[..., 0]]) == grey).all()
    assert (pixels(grey > 128) == 255 * (grey > 128)).all()
    assert (pixels(np.zeros((4, 4, 4), np.uint8)) == 255).all()


def test_an_older_run_reads_an_array_as_it_reads_a_file():
    assert (pixels(TWELVE_BITS, version=1) == TWELVE_BITS >> 8).all()


def test_a_generator_may_reuse_its_buffer_and_close_its_files():
    def frames():
        buffer = np.empty((4, 4), np.uint8)
        for level in (1, 2):
            buffer[:] = level
            yield buffer
        with io.BytesIO() as file:
            Image.new("L", (4, 4), 3).save(file, "TIFF", save_all=True, append_images=[Image.new("L", (4, 4), 4)])
            yield file
            yield from ImageSequence.Iterator(Image.open(file))

    assert pixels(frames())[:, 0, 0, 0].tolist() == [1, 2, 3, 3, 4]


def test_a_pil_image_is_left_as_it_was():
    exif = Image.Exif()
    exif[0x0112] = 6
    content = encoded(picture(0).resize((256, 128)), "JPEG", exif=exif)
    image, untouched = Image.open(io.BytesIO(content)), Image.open(io.BytesIO(content))
    pixels(image)
    assert (image.size, image.getexif()[0x0112], image.tobytes()) == ((256, 128), 6, untouched.tobytes())


def closed_file():
    with io.BytesIO(PNG) as file:
        return file


@pytest.mark.parametrize(
    "thing",
    [
        *(None, 3, 0.5, {"a.png": RGB}, io.StringIO("a.png"), closed_file(), [[RGB]], Image.new("L", (0, 0))),
        *(np.array([]), np.zeros((0, 4, 4, 3)), np.zeros((0, 4)), np.array(1.0), RGB.transpose(2, 0, 1)),
        *(RGB * 1.0, RGB.astype(int), np.full((4, 4), np.nan), np.full((4, 4), "a"), torch.zeros(3, 0, 0)),
    ],
)
def test_anything_else_is_refused(thing):
    for images in (thing, [RGB, thing]):
        with pytest.raises(InputError) as caught:
            pixels(images)
        assert not isinstance(caught.value, ImageError)


def test_the_detector_judges_every_form_as_it_judges_the_file(run, photos):
    detector, path = Detector.load(run), next(photos.glob("bee/*.png"))
    with path.open("rb") as file:
        verdicts = detector([np.asarray(Image.open(path)), path.read_bytes(), file])
    assert [v.score for v in verdicts] == pytest.approx([detector(np.array([str(path)]))[0].score] * 3, rel=1e-4)
    assert [v.verdict for v in detector([b"", b"nonsense", Image.open(io.BytesIO(PNG[:-200]))])] == ["error"] * 3
    with pytest.raises(InputError, match="Got NoneType"):
        detector(None)
