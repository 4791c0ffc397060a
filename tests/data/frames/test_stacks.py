import io
import struct

import numpy as np
import pillow_heif
import pytest
from PIL import Image
from pydicom import Dataset, uid
from support.images import encoded, picture, scene
from support.videos import tiff

from apexctl.data.frames.stacks import TooLargeError, open_stack
from apexctl.data.images.decode import ORIGINAL
from apexctl.errors import ImageError

PAGES = [picture(index) for index in range(4)]


def stack(content, **options):
    return open_stack(io.BytesIO(content), **options)


def shown(content):
    return [ORIGINAL.pixels(frame.load()) for frame in stack(content).frames()]


def gap(first, second):
    return np.abs(np.asarray(first, float) - np.asarray(second, float)).mean()


def animation(kind, **options):
    return encoded(PAGES[0], kind, save_all=True, append_images=PAGES[1:], **options)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_each_page_of_a_tiff_is_decoded_as_it_would_be_alone(compression):
    deep = Image.fromarray(np.random.default_rng(0).integers(0, 4096, (20, 30), np.uint16))
    pages = [(scene(0), {274: 6}), deep, PAGES[0].convert("P"), PAGES[1].convert("CMYK"), deep, PAGES[2].convert("1")]
    for found, page in zip(shown(tiff(*pages, compression=compression)), pages, strict=True):
        assert np.array_equal(found, ORIGINAL(tiff(page)))


def test_pages_of_deep_colour_keep_their_low_bits():
    values = np.random.default_rng(0).integers(0, 1024, (3, 4, 4, 3)).astype("<u2")
    content = b"II*\0" + struct.pack("<I", 8)
    for index, page in enumerate(values):
        data = len(content) + 2 + 8 * 12 + 4
        tags = {256: 4, 257: 4, 258: 16, 262: 2, 273: data, 277: 3, 278: 4, 279: page.nbytes}
        content += struct.pack("<H", 8) + b"".join(
            struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items()
        )
        content += struct.pack("<I", data + page.nbytes if index < 2 else 0) + page.tobytes()
    assert np.array_equal(shown(content), np.rint(values * (255 / 1023)))


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "AVIF"])
def test_each_frame_of_an_animation_has_its_time(kind):
    found = stack(animation(kind, duration=[100, 500, 100, 100]))
    assert [(frame.index, frame.time) for frame in found.frames()] == [(0, 0), (1, 0.1), (2, 0.6), (3, 0.7)]
    assert [frame.index for frame in found.frames(0.5)] == [0, 2]
    assert max(map(gap, shown(animation(kind)), PAGES)) < 12


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP", "AVIF", "TIFF", "JPEG", "BMP"])
def test_an_ordinary_picture_is_no_stack(kind):
    assert stack(encoded(PAGES[0], kind)) is None


def test_previews_depth_maps_and_masks_are_not_pages():
    photo = scene(0, (240, 180))
    levels = [photo.resize((240 // n, 180 // n)) for n in (2, 4, 8)]
    assert stack(encoded(photo, "MPO", save_all=True, append_images=[scene(1).convert("L")])) is None
    assert stack(tiff(photo, (PAGES[0], {254: 1}), (photo.convert("1"), {254: 4}))) is None
    assert stack(tiff(photo, *levels)) is None
    assert [page.shape for page in shown(tiff((levels[2], {254: 1}), photo))] == [(180, 240, 3)]
    assert stack(tiff(photo, *levels, scene(1, (240, 180)))).count == 2
    assert stack(tiff(photo, scene(1, (120, 90)))).count == 2


def test_a_heic_burst_is_a_stack_and_a_thumbnail_is_not():
    def heic(*pictures, **options):
        file, buffer = pillow_heif.from_pillow(pictures[0]), io.BytesIO()
        for each in pictures[1:]:
            file.add_from_pillow(each)
        file.save(buffer, **options)
        return buffer.getvalue()

    assert stack(heic(picture(0, size=128), thumbnails=[64])) is None
    assert max(map(gap, shown(heic(*PAGES[:2], primary_index=1)), PAGES[:2])) < 12


def test_each_frame_of_a_dicom_has_its_own_window_and_time():
    dataset, buffer = Dataset(), io.BytesIO()
    dataset.SOPClassUID, dataset.FrameTime, dataset.PerFrameFunctionalGroupsSequence = uid.CTImageStorage, 40, []
    dataset.set_pixel_data(np.array([100, 200, 300], np.uint16).repeat(4).reshape(3, 2, 2), "MONOCHROME2", 16)
    for centre in (200, 200, 0):
        group, window = Dataset(), Dataset()
        window.WindowCenter, window.WindowWidth, group.FrameVOILUTSequence = centre, 100, [window]
        dataset.PerFrameFunctionalGroupsSequence.append(group)
    dataset.save_as(buffer, enforce_file_format=True)
    assert [int(frame[0, 0, 0]) for frame in shown(buffer.getvalue())] == [0, 129, 255]
    assert [frame.time for frame in stack(buffer.getvalue()).frames()] == [0, 0.04, 0.08]


@pytest.mark.parametrize(
    "content", [tiff(*PAGES), tiff(*PAGES, compression="tiff_lzw"), animation("GIF"), animation("PNG")], ids="abcd"
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stack_that_is_cut_anywhere_never_reads_as_whole(content):
    for length in range(len(content) // 3, len(content) - 40, 97):
        with pytest.raises(ImageError):
            shown(content[:length])


def test_slices_that_imagej_left_out_of_the_pages_are_reported():
    with pytest.raises(ImageError, match="only 1 of its 9"):
        shown(tiff((PAGES[0], {270: "ImageJ=1.54\nimages=9\n"})))


def test_every_page_is_held_to_the_limit_and_a_bad_one_hides_no_other():
    first, large, last = stack(tiff(PAGES[0], scene(0), PAGES[1]), max_pixels=2000).frames()
    assert [first.load().size, last.load().size] == [(32, 32)] * 2
    with pytest.raises(TooLargeError):
        large.load()
