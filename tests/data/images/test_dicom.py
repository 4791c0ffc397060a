import io
import sys

import numpy as np
import pytest
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate
from support.images import picture

from apexctl.data.images.decode import VERSION, Decoder, looks_like_image
from apexctl.data.images.dicom import load_dicom, open_dicom
from apexctl.errors import ImageError

RAMP = np.array([[0, 1000], [1100, 3000]], np.uint16)
CT = {"RescaleSlope": 2, "RescaleIntercept": -2000}  # makes the ramp -2000, 0, 200, 4000
WINDOW = {"WindowCenter": [100, 7], "WindowWidth": [400, 9]}


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


def table(first, bits, data):
    dataset = Dataset()
    dataset.add_new("LUTDescriptor", "US", [len(data), first, bits])
    dataset.add_new("LUTData", "US", data)
    return [dataset]


def dicom(values=RAMP, kind="MONOCHROME2", syntax=None, **fields):
    dataset, buffer = item(SOPClassUID=uid.CTImageStorage), io.BytesIO()
    dataset.set_pixel_data(values, kind, 8 * values.itemsize)
    if syntax == uid.RLELossless:
        dataset.compress(syntax)
    elif syntax:
        dataset.file_meta.TransferSyntaxUID, dataset.PixelData = syntax, encapsulate([b"video!"])
    dataset.update(fields)
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()


def shown(content):
    return Decoder(2)(content)[..., 0].flatten().tolist()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0, 62, 68, 187]),
        ({"WindowCenter": None, "WindowWidth": None}, [0, 62, 68, 187]),
        ({"values": np.eye(2, dtype=np.uint8), "BitsStored": 1, "HighBit": 0}, [255, 0, 0, 255]),
        (CT | WINDOW, [0, 64, 192, 255]),
        (CT | WINDOW | {"syntax": uid.RLELossless}, [0, 64, 192, 255]),
        (CT | WINDOW | {"kind": "MONOCHROME1"}, [255, 191, 63, 0]),
        (CT | WINDOW | {"VOILUTFunction": "LINEAR_EXACT"}, [0, 64, 191, 255]),
        (CT | WINDOW | {"VOILUTFunction": "SIGMOID"}, [0, 69, 186, 255]),
        (CT | WINDOW | {"values": np.stack([RAMP, RAMP.T[::-1]])}, [0, 64, 192, 255]),
        (WINDOW | {"values": np.array([[-2000, 0], [200, 4000]], np.int16)}, [0, 64, 192, 255]),
        ({"WindowCenter": 1050, "WindowWidth": 1}, [0, 0, 255, 255]),
        ({"VOILUTSequence": table(500, 8, [n // 4 for n in range(1000)])}, [0, 125, 150, 249]),
        (WINDOW | {"ModalityLUTSequence": table(999, 16, [900, 0, 200])}, [255, 64, 192, 192]),
        (
            {
                "SharedFunctionalGroupsSequence": [item(PixelValueTransformationSequence=[item(**CT)])],
                "PerFrameFunctionalGroupsSequence": [item(FrameVOILUTSequence=[item(**WINDOW)])],
            },
            [0, 64, 192, 255],
        ),
    ],
)
def test_grey_is_shown_as_the_standard_says(options, expected):
    assert shown(dicom(**options)) == expected


def raw_table(count, first, bits, data):
    dataset = Dataset()
    dataset.add_new("LUTDescriptor", "US", [count, first, bits])
    dataset.add_new("LUTData", "OW", data.tobytes())
    return [dataset]


STEPS = np.array([[0, 85], [170, 255]], np.uint16)
SIGNED_START = {"RescaleSlope": 1, "RescaleIntercept": -128, "VOILUTSequence": table(2**16 - 128, 8, [*range(256)])}
PADDED = np.array([[-32768, 0], [1000, 2000]], np.int16)


@pytest.mark.parametrize(
    ("options", "expected", "in_version_2"),
    [
        ({"values": STEPS} | SIGNED_START, [0, 85, 170, 255], [0, 0, 0, 0]),
        (
            {"values": STEPS, "VOILUTSequence": table(0, 16, [n * 4095 // 255 for n in range(256)])},
            [0, 85, 170, 255],
            [0, 5, 11, 16],
        ),
        ({"values": PADDED, "PixelPaddingValue": -32768}, [0, 0, 62, 125], [0, 240, 248, 255]),
        (
            {"values": PADDED, "PixelPaddingValue": -30000, "PixelPaddingRangeLimit": -32768},
            [0, 0, 62, 125],
            [0, 240, 248, 255],
        ),
    ],
    ids=["a table from below zero", "12 bits declared as 16", "padding", "a range of padding"],
)
def test_what_a_viewer_mends_is_mended_for_new_runs_only(options, expected, in_version_2):
    assert shown(dicom(**options)) == expected
    assert Decoder(2, version=2)(dicom(**options))[..., 0].flatten().tolist() == in_version_2


@pytest.mark.parametrize("name", ["VOILUTSequence", "ModalityLUTSequence"])
@pytest.mark.parametrize("entry", ["u1", "<u2"])
def test_an_8_bit_table_holds_bytes_or_words(name, entry):
    falling = raw_table(256, 0, 8, np.arange(256)[::-1].astype(entry))
    assert shown(dicom(STEPS, **{name: falling})) == [255, 170, 85, 0]


def test_each_frame_has_its_own_window():
    windows = [item(FrameVOILUTSequence=[item(WindowCenter=centre, WindowWidth=1)]) for centre in (500, 2000)]
    dataset = open_dicom(dicom(np.stack([RAMP, RAMP[::-1]]), PerFrameFunctionalGroupsSequence=windows))
    frames = [np.asarray(load_dicom(dataset, VERSION, index)).ravel().tolist() for index in (1, 0)]
    assert frames == [[0, 255, 0, 0], [0, 255, 255, 255]]


def test_colour():
    image = picture(0)
    np.testing.assert_array_equal(Decoder(32)(dicom(np.asarray(image), "RGB")), image)
    np.testing.assert_allclose(Decoder(32)(dicom(np.asarray(image.convert("YCbCr")), "YBR_FULL")), image, atol=3)


def test_a_palette():
    fields = {}
    for name, data in {"Red": [65535, 0], "Green": [0, 32896], "Blue": [0, 0]}.items():
        fields[f"{name}PaletteColorLookupTableDescriptor"] = [2, 0, 16]
        fields[f"{name}PaletteColorLookupTableData"] = np.array(data, "<u2").tobytes()
    content = dicom(np.eye(2, dtype=np.uint8), "PALETTE COLOR", **fields)
    assert Decoder(2)(content)[0].tolist() == [[0, 128, 0], [255, 0, 0]]


def test_a_file_needs_no_suffix_and_no_preamble(tmp_path):
    for name, content in {"IM0001": dicom(), "IM0002": dicom()[132:], "DICOMDIR": dicom()}.items():
        (tmp_path / name).write_bytes(content)
        assert looks_like_image(tmp_path / name) == (name != "DICOMDIR")
        assert shown(content) == [0, 62, 68, 187]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (dicom(syntax=uid.MPEG2MPML), 'no decoder for the DICOM transfer syntax "MPEG2'),
        (dicom(syntax=uid.JPEG2000), "damaged or needs another decoder"),
        (dicom(Rows=30_000, Columns=30_000), "limit of 500 megapixels"),
        (dicom()[:-20], "holds no picture"),
        (dicom()[:-2], "truncated"),
    ],
    ids=["video", "damaged", "huge", "no pixels", "cut"],
)
def test_a_bad_file_gives_its_reason(content, reason):
    with pytest.raises(ImageError, match=reason):
        shown(content)


def test_the_extra_is_named(monkeypatch):
    content = dicom()
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(ImageError, match='"dicom" extra'):
        shown(content)
