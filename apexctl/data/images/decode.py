"""The one path from an image file to pixels: upright, sRGB, opaque, 8 bits."""

import contextlib
import functools
import hashlib
import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError

from apexctl.errors import ImageError, InputError, import_extra

Pixels = NDArray[np.uint8]
Frame = Literal["centre", "whole"]

VERSION = 1
MAX_PIXELS = 500_000_000
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".png", ".apng", ".webp", ".tif", ".tiff", ".bmp", ".dib", ".gif"}
    | {".avif", ".heic", ".heif", ".hif", ".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm"}
)
# Pillow knows more formats, but some of those run outside programs and others are not pictures.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "DIB", "GIF", "AVIF", "JPEG2000", "PPM")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx")
_TOO_LARGE = f"over the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"

# Pillow's own limit would turn away an ordinary 200-megapixel phone photo.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)
warnings.filterwarnings("ignore", module=r"PIL\.(Tiff|Jpeg)ImagePlugin")  # remarks on metadata that we never use
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)  # `load` refuses these itself


def read_file(path: Path) -> tuple[bytes, str]:
    """A file's bytes, and the digest that identifies the image wherever it is kept."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ImageError(f"cannot be read: {error.strerror}") from error
    return content, hashlib.sha256(content).hexdigest()[:32]


def looks_like_image(path: Path) -> bool:
    """Whether a file with an unfamiliar name starts as an image does."""
    try:
        with Image.open(path, formats=_FORMATS):
            return True
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def load(content: bytes, size: int) -> tuple[Image.Image, int]:
    """Decode the first frame, a JPEG at the least scale that covers `size`; also give the true short side."""
    if not content:
        raise ImageError("the file is empty")
    try:
        image = Image.open(io.BytesIO(content), formats=_formats_for(content))
        if image.width * image.height > MAX_PIXELS:
            raise ImageError(_TOO_LARGE)
        short_side = min(image.size)
        image.draft(None, (size, size))
        image.load()
    except InputError as error:
        raise ImageError(str(error)) from error
    except Image.DecompressionBombError as error:
        raise ImageError(_TOO_LARGE) from error
    except UnidentifiedImageError as error:
        raise ImageError("not in an image format that can be read") from error
    except Exception as error:  # decoders raise many types on damaged files
        raise ImageError("the image is truncated or damaged") from error
    return image, short_side


def _formats_for(content: bytes) -> tuple[str, ...]:
    if content[4:8] == b"ftyp" and any(brand in content[8:32] for brand in _HEIC_BRANDS):
        import_extra("pillow_heif", "heic", "reading HEIC").register_heif_opener()
        return ("HEIF",)
    return _FORMATS


@dataclass(frozen=True)
class Decoder:
    """Gives pixels [size, size, 3]: the picture's centre square, or its whole frame squeezed to fit.

    A run keeps the `version` of the rules that it was trained under, because its calibration holds for no other.
    """

    size: int
    frame: Frame = "centre"
    version: int = VERSION

    def __call__(self, content: bytes) -> Pixels:
        return self.pixels(load(content, self.size)[0])

    def pixels(self, image: Image.Image) -> Pixels:
        profile, image = image.info.get("icc_profile"), _as_shown(image)
        side = min(image.size)
        left, top = (image.width - side) / 2, (image.height - side) / 2
        box = (left, top, left + side, top + side) if self.frame == "centre" else None
        image = image.resize((self.size, self.size), Image.Resampling.BICUBIC, box, reducing_gap=3.0)
        transform = _to_srgb(profile, image.mode) if isinstance(profile, bytes) else None
        return np.array(transform.apply(image) if transform else image.convert("RGB"))


def _as_shown(image: Image.Image) -> Image.Image:
    """The picture that a viewer shows: upright, in 8 bits, and over white."""
    with contextlib.suppress(Exception):  # viewers show an image whose EXIF block is broken, as it is stored
        if image.getexif().get(0x0112, 1) != 1:
            image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        image = _to_eight_bits(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode in ("RGB", "L", "CMYK") else image.convert("RGB")


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Scale by the format's range if the image uses it, else by the image's own, so it is not left black."""
    values = np.asarray(image, dtype=np.float32)
    finite = values[np.isfinite(values)]
    black, white = float(finite.min(initial=0)), float(finite.max(initial=0))
    full_range = 1 if image.mode == "F" else 65535
    if black == 0 and full_range / 4 <= white <= full_range:
        white = full_range
    grey = np.nan_to_num((values - black) / ((white - black) or 1)).clip(0, 1)
    if "transparency" in image.info:
        grey[values == image.info["transparency"]] = 1
    return Image.fromarray((255 * grey).round().astype(np.uint8))


@functools.lru_cache(maxsize=32)
def _to_srgb(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is broken or does not fit the image, which viewers ignore too."""
    try:
        source, target = ImageCms.ImageCmsProfile(io.BytesIO(profile)), ImageCms.createProfile("sRGB")
        # A transform's one-pixel cache is not safe to share between threads.
        return ImageCms.buildTransform(source, target, mode, "RGB", flags=ImageCms.Flags.NOCACHE)
    except (OSError, ImageCms.PyCMSError):
        return None
