"""The one path from an image file to pixels: upright, sRGB, opaque, 8 bits."""

import contextlib
import functools
import hashlib
import io
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from PIL.ImageFile import ImageFile

from apexctl.data.images.deep import from_deep_grey, is_deep, is_deep_grey, load_deep
from apexctl.data.images.dicom import HEADER_BYTES, is_dicom, load_dicom, open_dicom
from apexctl.data.images.levels import to_grey_of_version_1
from apexctl.errors import ImageError, InputError, import_extra

Pixels = NDArray[np.uint8]
Framing = Literal["centre", "whole", "own", "openood", "original"]

VERSION = 3
MAX_PIXELS = 500_000_000
MAX_CELLS = 2**18
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".webp", ".tif", ".tiff", ".bmp", ".dib", ".gif"}
    | {".avif", ".heic", ".heif", ".hif", ".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".dcm", ".dicom"}
)
# Pillow knows more formats, but some of those run outside programs and others are not pictures.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "DIB", "GIF", "AVIF", "JPEG2000", "PPM")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_TOO_LARGE = f"over the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
_TOO_FINE = f"over the limit of {MAX_CELLS:,} patches; crop it, or train with a larger --smallest-defect"


def lift_pillows_limit() -> None:
    """Let Pillow open whatever `load` would. This holds for the whole process, so only the command does it."""
    Image.MAX_IMAGE_PIXELS = MAX_PIXELS
    warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # `load` refuses these itself
    warnings.filterwarnings("ignore", module=r"PIL\.(Tiff|Jpeg)ImagePlugin|pydicom\.")  # remarks on metadata


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ImageError(f"cannot be read: {error.strerror}") from error


def digest_of(content: bytes) -> str:
    """What identifies an image file wherever it is kept."""
    return hashlib.sha256(content).hexdigest()[:32]


def read_file(path: Path) -> tuple[bytes, str]:
    """A file's bytes, and their digest."""
    content = read_bytes(path)
    return content, digest_of(content)


def looks_like_image(path: Path) -> bool:
    """Whether a file with an unfamiliar name starts as an image does."""
    try:
        with path.open("rb") as file:
            if is_dicom(file.read(HEADER_BYTES)):
                return path.name.upper() != "DICOMDIR"  # the index of a disc
        with Image.open(path, formats=_FORMATS):
            return True
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def load(content: bytes, size: int, version: int = VERSION) -> tuple[Image.Image, int]:
    """Decode the first frame, a JPEG at the least scale that covers `size`; also give the true short side."""
    if not content:
        raise ImageError("the file is empty")
    try:
        # A DICOM file may be a TIFF as well, which is how version 1 reads it.
        if is_dicom(content) and (version > 1 or not content.startswith((b"II", b"MM"))):
            dataset = open_dicom(content)
            short_side = _checked_short_side(dataset.Columns, dataset.Rows)
            return load_dicom(dataset, version), short_side
        image = open_image(io.BytesIO(content))
        short_side = _checked_short_side(*image.size)
        if version > 1 and is_deep(image):
            return load_deep(image, content), short_side
        image.draft(None, (size, size))
        image.load()
    except InputError as error:
        raise ImageError(str(error)) from error
    except Image.DecompressionBombError as error:  # a TIFF is checked again as it is decoded
        raise ImageError("over the limit that PIL.Image.MAX_IMAGE_PIXELS sets; raise that, or scale it down") from error
    except UnidentifiedImageError as error:
        raise ImageError("not in an image format that can be read") from error
    except Exception as error:  # decoders raise many types on damaged files
        raise ImageError("the image is truncated or damaged") from error
    return image, short_side


def upright_shape(content: bytes) -> tuple[int, int] | None:
    """The height and width of a picture as it is shown, if its header alone is sure to tell them."""
    with contextlib.suppress(Exception):  # then only decoding can tell
        if not is_dicom(content) and (image := open_image(io.BytesIO(content))).format == "JPEG":
            return image.size if image.getexif().get(0x0112, 1) in (5, 6, 7, 8) else (image.height, image.width)
    return None


def open_image(file: IO[bytes]) -> ImageFile:
    """The undecoded image. Pillow's limit is the host program's to set, and a phone's 200 megapixels are over it."""
    file.seek(0)
    head = file.read(32)
    try:
        return Image.open(file, formats=_formats_for(head))
    except Image.DecompressionBombError:
        for name in _formats_for(head):
            reader, accepts = Image.OPEN.get(name, (None, None))
            if reader and accepts and accepts(head[:16]) is True:
                file.seek(0)
                return reader(file, "")
        raise


def _checked_short_side(width: int, height: int) -> int:
    if width * height > MAX_PIXELS:
        raise ImageError(_TOO_LARGE)
    return min(width, height)


def _formats_for(content: bytes) -> tuple[str, ...]:
    if content[4:8] == b"ftyp" and any(brand in content[8:32] for brand in _HEIC_BRANDS):
        import_extra("pillow_heif", "heic", "reading HEIC").register_heif_opener()
        return ("HEIF",)
    return _FORMATS


@dataclass(frozen=True)
class Decoder:
    """Gives pixels [H, W, 3] of one `frame`.

    centre, whole: the picture's centre square, or all of it squeezed to fit, at `size` by `size`.
    own: all of it in its own shape, within the area of that square, in whole squares of `cell` pixels. With a
        `pitch`, the area grows until no cell stands for more than so many of the picture's pixels.
    openood: the centre as OpenOOD cuts it, from the stored colours and with no regard to EXIF.
    original: all of it, not resized.

    A run keeps the `version` of the rules that it was trained under, because its calibration holds for no other.
    """

    size: int
    frame: Framing = "centre"
    version: int = VERSION
    cell: int = 1
    pitch: float | None = None

    def __call__(self, content: bytes) -> Pixels:
        least = MAX_PIXELS if self.pitch or self.frame in ("original", "openood") else self.size
        return self.pixels(load(content, least, self.version)[0])

    def shape(self, width: int, height: int) -> tuple[int, int]:
        """The width and height that a picture is brought to."""
        if self.frame != "own":
            return (width, height) if self.frame == "original" else (self.size, self.size)
        across, aspect = self.size // self.cell, max(width, height) / min(width, height)
        if self.pitch:
            columns, rows = math.ceil(width / self.pitch), math.ceil(height / self.pitch)
            if columns * rows > MAX_CELLS:
                raise ImageError(_TOO_FINE)
            if columns * rows > across**2:
                return self.cell * columns, self.cell * rows
        short = max(1, round(across / math.sqrt(aspect)))
        sides = self.cell * min(round(short * aspect), across**2 // short), self.cell * short
        return sides if width >= height else (sides[1], sides[0])

    def pixels(self, image: Image.Image) -> Pixels:
        if self.frame == "openood":
            return _as_openood(image, self.size)
        profile, image = image.info.get("icc_profile"), _as_shown(image, self.version)
        side = min(image.size)
        left, top = (image.width - side) / 2, (image.height - side) / 2
        box = (left, top, left + side, top + side) if self.frame == "centre" else None
        image = image.resize(self.shape(*image.size), Image.Resampling.BICUBIC, box, reducing_gap=3.0)
        transform = _to_srgb(profile, image.mode) if isinstance(profile, bytes) else None
        return np.array(transform.apply(image) if transform else image.convert("RGB"))


ORIGINAL = Decoder(0, "original")


def _as_openood(image: Image.Image, size: int) -> Pixels:
    """The short side goes to 32 px for a square of 32, and to 256 for one of 224."""
    short = size if size <= 64 else round(size * 256 / 224)
    width, height = (short * side // min(image.size) for side in image.size)
    left, top = round((width - size) / 2), round((height - size) / 2)
    resized = image.convert("RGB").resize((width, height), Image.Resampling.BILINEAR)
    return np.array(resized.crop((left, top, left + size, top + size)))


def _as_shown(image: Image.Image, version: int) -> Image.Image:
    """The picture that a viewer shows: upright, in 8 bits, and over white."""
    with contextlib.suppress(Exception):  # viewers show an image whose EXIF block is broken, as it is stored
        if image.getexif().get(0x0112, 1) != 1:
            image = ImageOps.exif_transpose(image)
    if is_deep_grey(image):
        image = from_deep_grey(image) if version > 1 else to_grey_of_version_1(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode in ("RGB", "L", "CMYK") else image.convert("RGB")


@functools.lru_cache(maxsize=32)
def _to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is broken or does not fit the image, which viewers ignore too."""
    try:
        source, target = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        # A transform's one-pixel cache is not safe to share between threads.
        return ImageCms.buildTransform(source, target, mode, "RGB", flags=ImageCms.Flags.NOCACHE)
    except (OSError, ImageCms.PyCMSError):
        return None
