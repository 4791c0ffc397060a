"""A frame of a DICOM file, as a viewer shows it (DICOM PS3.3, C.11)."""

import io
import re
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from apexctl.data.images.levels import Values, to_picture
from apexctl.errors import ImageError, import_extra

Dataset = Any  # pydicom is optional, so its types cannot be named

HEADER_BYTES = 132
# A group's length, or a text of group 8 with its type or its length.
_FIRST_TAG = re.compile(rb"[\x02\x08]\0\0\0(UL\x04\0|\x04\0\0\0)|\x08\0[\x05\x08\x16]\0(CS|UI|.\0\0\0)", re.DOTALL)


def is_dicom(content: bytes) -> bool:
    """By its mark, or by its first tag if it was saved without the preamble."""
    return content[128:HEADER_BYTES] == b"DICM" or bool(_FIRST_TAG.match(content))


def open_dicom(content: bytes) -> Dataset:
    """The data set, whose pixels are not yet decoded."""
    pydicom = import_extra("pydicom", "dicom", "reading DICOM")
    dataset = pydicom.dcmread(io.BytesIO(content), force=True)
    if not any(name in dataset for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ImageError("a DICOM file that holds no picture, or is cut short")
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = "1.2.840.10008.1.2" if implicit else "1.2.840.10008.1.2.1"
    return dataset


def load_dicom(dataset: Dataset, version: int, index: int = 0) -> Image.Image:
    """The frame at `index`, under that version of the decoding rules."""
    from pydicom.pixels import apply_color_lut

    values, kind = _frame(dataset, index), dataset.PhotometricInterpretation
    if kind.startswith("MONOCHROME"):
        inverse = kind == "MONOCHROME1" or dataset.get("PresentationLUTShape") == "INVERSE"
        grey = _grey(values, dataset, index, inverse, version)
        return ImageOps.invert(grey) if inverse else grey
    if kind == "PALETTE COLOR":
        picture = _unwindowed(apply_color_lut(values, dataset), bits=8)
    else:
        picture = to_picture(values, 2**dataset.BitsStored - 1 if dataset.BitsStored != 16 else None)
    picture.info["icc_profile"] = dataset.get("ICCProfile")
    return picture


def _frame(dataset: Dataset, index: int) -> Values:
    from pydicom.pixels import get_decoder, pixel_array

    syntax = dataset.file_meta.TransferSyntaxUID
    advice = "Install a decoder that pydicom can use, such as pylibjpeg[all], or save it uncompressed"
    try:
        if not get_decoder(syntax).is_available:
            raise NotImplementedError
    except NotImplementedError as error:
        raise ImageError(f'no decoder for the DICOM transfer syntax "{syntax.name}". {advice}') from error
    try:
        return np.asarray(pixel_array(dataset, index=index))
    except RuntimeError as error:  # every decoder declined, as Pillow does for 12-bit JPEG
        raise ImageError(f'its "{syntax.name}" data is damaged or needs another decoder. {advice}') from error


def _grey(stored: Values, dataset: Dataset, index: int, inverse: bool, version: int) -> Image.Image:
    """Before version 3, a table's descriptor was taken at its word, and padding counted as part of the picture."""
    values, may_be_negative = _in_modality_units(stored, dataset, index)
    view = _of_frame(dataset, index, "FrameVOILUTSequence")
    if tables := view.get("VOILUTSequence"):
        _, first, bits = tables[0].LUTDescriptor
        entries = _entries(tables[0], dataset)
        if version > 2:
            first -= 2**16 * (may_be_negative and first >= 2**15)  # without a stated type it is read as unsigned
            bits = max(8, int(entries.max()).bit_length())  # some devices declare 16 and use 12
        return to_picture(_looked_up(values, entries, first), 2**bits - 1)
    centre, width = (np.ravel(view.get(name))[0] for name in ("WindowCenter", "WindowWidth"))
    if centre is not None and width and width > 0:
        return to_picture(_window(values, float(centre), float(width), view.get("VOILUTFunction")), 1)
    if version > 2 and (shown := ~_padding(stored, dataset)).any():
        values = np.where(shown, values, values[shown].max() if inverse else values[shown].min())
    made_bytes = version > 2 and values.itemsize < stored.itemsize  # by a modality table
    return _unwindowed(values, 8 if made_bytes else dataset.get("BitsStored"))


def _in_modality_units(stored: Values, dataset: Dataset, index: int) -> tuple[Values, bool]:
    """The values after the modality table or rescale, and whether the file's type allows negative ones."""
    modality = _of_frame(dataset, index, "PixelValueTransformationSequence")
    if tables := modality.get("ModalityLUTSequence"):
        _, first, bits = tables[0].LUTDescriptor
        return _looked_up(stored, _entries(tables[0], dataset).astype("u1" if bits == 8 else "u2"), first), False
    slope, intercept = float(modality.get("RescaleSlope") or 1), float(modality.get("RescaleIntercept") or 0)
    values = stored if (slope, intercept) == (1, 0) else stored * slope + intercept
    return values, stored.dtype.kind != "u" or min(slope, intercept) < 0


def _entries(table: Dataset, dataset: Dataset) -> Values:
    """A look-up table's entries. Only its length tells whether each is a byte or a word."""
    count, data = table.LUTDescriptor[0] % 2**16 or 2**16, table.LUTData
    order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    words = np.frombuffer(data, f"{order}u2") if isinstance(data, bytes) else np.ravel(data)
    packed = len(words) < count and len(words) == (count + 1) // 2
    return (words.astype("<u2").view(np.uint8) if packed else words.astype(np.uint16))[:count]


def _looked_up(values: Values, entries: Values, first: int) -> Values:
    return entries.take(np.rint(values.astype(np.float64)).astype(np.int64) - first, mode="clip")


def _padding(stored: Values, dataset: Dataset) -> Values:
    """Which pixels only fill the frame, as those around a CT's circle do."""
    prefix = {"float32": "Float", "float64": "DoubleFloat"}.get(stored.dtype.name, "")
    ends = [dataset.get(f"{prefix}PixelPadding{end}") for end in ("Value", "RangeLimit")]
    if ends[0] is None:
        return np.zeros(stored.shape, bool)
    limits = np.array([end for end in ends if end is not None]).astype(stored.dtype)  # 63,536 may stand for -2,000
    return np.asarray((stored >= limits.min()) & (stored <= limits.max()))


def _window(values: Values, centre: float, width: float, function: str | None) -> Values:
    """0 at the window's black and 1 at its white."""
    if function == "SIGMOID":
        return 0.5 + 0.5 * np.tanh(2 * (values - centre) / width)
    if function != "LINEAR_EXACT" and width >= 1:
        centre, width = centre - 0.5, width - 1
    return (values - centre) / width + 0.5 if width else values > centre


def _unwindowed(values: Values, bits: int) -> Image.Image:
    """Bytes are shown as they are. Deeper data often uses far fewer bits than it declares."""
    return to_picture(values, 2**bits - 1 if values.dtype == np.uint8 else None)


def _of_frame(dataset: Dataset, index: int, name: str) -> Dataset:
    """An enhanced file keeps its rescale and window in groups, for each frame or for all."""
    own = dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]
    for groups in (own, dataset.get("SharedFunctionalGroupsSequence")):
        if groups and groups[0].get(name):
            return groups[0].get(name)[0]
    return dataset
