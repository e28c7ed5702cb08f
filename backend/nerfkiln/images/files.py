"""PNG, JPEG and EXR files: their headers, their stored samples at full bit depth, and writing them.

OpenEXR and imagecodecs are imported on first use, so that 8-bit datasets train on a machine that lacks them.
"""

import contextlib
import io
import mmap
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import ExifTags, Image

from nerfkiln.core.atomic import replacing
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_array
from nerfkiln.datasets.codec import ImageHeader, check_image, image_kind
from nerfkiln.datasets.limits import MAX_PIXELS, check_image_size, too_many_pixels

_END_MARKS = {"png": b"IEND\xaeB`\x82", "jpeg": b"\xff\xd9"}
_PNG_BIT_DEPTH_AT = 24  # bytes into every PNG. Pillow does not tell it
_PNG_COMPRESSION = 3  # of 9: higher levels take several times as long, for files that are a little smaller
_MOST_EXR_SAMPLES = 4 * MAX_PIXELS  # the decoder holds every channel of a file at once
_DEPTH_CHANNELS = ("Z", "V", "Y", "DEPTH", "R")  # what writers call a file's one channel, likeliest first


def read_header(path: Path) -> ImageHeader:
    """The size and orientation of a PNG, JPEG or EXR, without decoding it. A file that was cut short is refused."""
    kind = image_kind(path)
    with _refusing_damage(path):
        if kind == "exr":
            return _exr_header(path)
        with (
            path.open("rb") as stream,
            Image.open(stream, formats=[kind]) as image,
            mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            # Phones append other data after the end mark, and an embedded thumbnail has its own before the pixels.
            if data.rfind(_END_MARKS[kind], stream.tell()) < 0:
                raise ValueError("its end is missing")
            if kind == "png":
                return ImageHeader(*image.size, bits=data[_PNG_BIT_DEPTH_AT])
            return ImageHeader(*image.size, orientation=_exif_orientation(image))


def decode(path: Path) -> np.ndarray:
    """(h, w, 1 to 4) upright samples: grey or RGB, then alpha if there is any. uint8, uint16 or float32."""
    image = check_image(path, read_header)  # refuses sizes beyond the limits, before anything is allocated
    with _refusing_damage(path):
        if image.kind == "npy":
            samples = read_array(path).astype(np.float32)
        elif image.kind == "exr":
            samples = _decode_exr(path)
        elif image.bits == 16:  # of which Pillow, behind imageio, would keep 8
            import imagecodecs

            samples = imagecodecs.png_decode(path.read_bytes())
        else:
            samples = iio.imread(path.read_bytes(), plugin="pillow", index=0, mode="RGBA")
        if samples.shape[1::-1] != image.size:
            raise ValueError("it states two sizes")
    return turn_upright(np.atleast_3d(samples), image.orientation)


def turn_upright(stored: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation, 1 to 8, to (h, w, ...) pixels."""
    if orientation >= 5:
        stored = stored.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        stored = stored[:, ::-1]
    if orientation in (3, 4, 7, 8):
        stored = stored[::-1]
    return stored


def write_png(path: Path, pixels: np.ndarray) -> None:
    """Write (h, w), (h, w, 3) or straight (h, w, 4) pixels: floats in 0-1 or uint8 as 8 bits, (h, w) uint16 as 16."""
    if pixels.dtype.kind in "fb":
        pixels = (np.clip(np.nan_to_num(pixels), 0, 1) * 255 + 0.5).astype(np.uint8)
    encoded = iio.imwrite("<bytes>", pixels, plugin="pillow", extension=".png", compress_level=_PNG_COMPRESSION)
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(encoded)


def write_exr(path: Path, pixels: np.ndarray, half: bool = False) -> None:
    """Write (h, w) values as the channel Y, or (h, w, 3) or premultiplied (h, w, 4) light as RGB(A)."""
    import OpenEXR

    name = "Y" if pixels.ndim == 2 else "RGBA"[: pixels.shape[2]]
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    if half:
        pixels = np.clip(pixels, np.finfo(np.float16).min, np.finfo(np.float16).max)
    # Through memory, so that a full disk or a non-ASCII Windows path is Python's to deal with.
    encoded = io.BytesIO()
    OpenEXR.File(header, {name: np.ascontiguousarray(pixels, np.float16 if half else np.float32)}).write(encoded)
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(encoded.getvalue())


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd metadata, and of sizes that are within our own limit
            yield
    except (KilnError, ImportError):
        raise
    except Image.DecompressionBombError as error:
        raise too_many_pixels(path, "its size") from error
    except Exception as error:  # the libraries raise all kinds for a damaged file
        raise KilnError(f"{path} is truncated or damaged. Copy or render it again.") from error


def _exif_orientation(image: Image.Image) -> int:
    """Damaged EXIF data counts as none, as it does in viewers. So does a tag in XMP, which `getexif` would add."""
    exif = Image.Exif()
    try:
        exif.load(image.info.get("exif", b""))
        return exif.get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):
        return 1


def _exr_header(path: Path) -> ImageHeader:
    import OpenEXR

    with path.open("rb") as stream, OpenEXR.File(stream, header_only=True) as file:
        samples = 0
        for part in file.parts:
            width, height = _window_size(part.header["dataWindow"])
            check_image_size(width, height, path)
            samples += width * height * len(part.header["channels"])
        shown = _window_size(file.header()["displayWindow"])
    if samples > _MOST_EXR_SAMPLES:
        raise KilnError(f"{path} has too many channels for its size. Save it with RGBA alone.")
    with contextlib.closing(OpenEXR.InputFile(str(path))) as file:
        if not file.isComplete():
            raise ValueError("rows are missing")
    return ImageHeader(*shown, bits=32)


def _window_size(window: tuple[np.ndarray, np.ndarray]) -> tuple[int, int]:
    """Width and height, from the first pixel and the last."""
    (left, top), (right, bottom) = window
    return int(right) - int(left) + 1, int(bottom) - int(top) + 1


def _decode_exr(path: Path) -> np.ndarray:
    import OpenEXR

    with path.open("rb") as stream, OpenEXR.File(stream, separate_channels=True) as file:
        planes = {name: channel.pixels for name, channel in file.channels().items()}
        pixels = np.stack([planes[name] for name in _choose_channels(list(planes))], -1).astype(np.float32)
        header = file.header()
        width, height = _window_size(header["displayWindow"])
        across, down = (header["dataWindow"][0].astype(int) - header["displayWindow"][0]).tolist()
    if (down, across) == (0, 0) and pixels.shape[:2] == (height, width):
        return pixels
    # A cropped or overscanned render stores another rectangle than it shows.
    shown = np.zeros((height, width, pixels.shape[-1]), np.float32)
    target = shown[max(down, 0) :, max(across, 0) :]
    source = pixels[max(-down, 0) :, max(-across, 0) :][: target.shape[0], : target.shape[1]]
    target[: source.shape[0], : source.shape[1]] = source
    return shown


def _choose_channels(names: list[str]) -> list[str]:
    """The plain colour channels, else Blender's Combined pass, else the first colour layer, else one of depth."""
    layers = {name[:-1] for name in names if name.rpartition(".")[2] == "R"}
    for layer in sorted(layers, key=lambda layer: (layer != "", "Combined" not in layer, layer)):
        found = [layer + band for band in "RGBA" if layer + band in names]
        if found[:3] == [layer + band for band in "RGB"]:
            return found
    for band in _DEPTH_CHANNELS:
        for name in names:
            if name.rpartition(".")[2].upper() == band:
                return [name, "A"] if name == "Y" and "A" in names else [name]
    return names[:1]
