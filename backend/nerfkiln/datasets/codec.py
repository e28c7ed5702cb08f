"""Checking a dataset's images and its size, before anything is decoded.

Images are opened through the caller's codec, since Blender and the backend have different libraries for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import map_array, read_bytes
from nerfkiln.datasets.dataset import Frame

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".exr")
PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif", ".avif", ".webp", ".tif", ".tiff")  # for `nerfkiln poses`
_SIGNATURES = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8": "jpeg", b"\x76\x2f\x31\x01": "exr", b"\x93NUMPY": "npy"}

# Sizes beyond which a dataset is refused, before it can exhaust memory. docs/limits.md lists them.
MAX_FRAMES = 100_000
MAX_SIDE = 32_768
MAX_PIXELS = 1 << 27
MAX_IMAGE_BYTES = 2 << 30
MAX_COLMAP_BYTES = 8 << 30  # a binary file is mapped, and not held in memory
MAX_COORDINATE = 1e12


@dataclass(frozen=True)
class ImageHeader:
    width: int  # as stored; of an EXR, the display window
    height: int
    bits: int = 8  # that hold one sample
    orientation: int = 1  # a JPEG's EXIF code, 1 to 8
    kind: str = ""  # as `image_kind` names it; `check_image` adds it

    def size(self, upright: bool = True) -> tuple[int, int]:
        """Width and height, upright or as stored. EXIF codes 5 to 8 lay a picture on its side."""
        return (self.height, self.width) if upright and self.orientation >= 5 else (self.width, self.height)


class Codec(Protocol):
    """`nerfkiln.images` is the backend's, and says what these mean."""

    def read_header(self, path: Path) -> ImageHeader: ...
    def read_rgba(self, path: Path) -> np.ndarray: ...
    def read_depth(self, frame: Frame) -> np.ndarray: ...
    def read_mask(self, frame: Frame) -> np.ndarray: ...
    def write_png(self, path: Path, pixels: np.ndarray) -> None: ...


def image_kind(path: Path) -> str:
    """The content decides, never the name."""
    start = read_bytes(path, MAX_IMAGE_BYTES, max(map(len, _SIGNATURES)))
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    raise KilnError(f"{path} is not a PNG, JPEG or EXR image. Convert it to one of those.")


def check_image(path: Path, read_header: Callable[[Path], ImageHeader]) -> ImageHeader:
    """What an image, a mask or a depth map is, without decoding it. One beyond the limits is refused."""
    kind = image_kind(path)
    if kind == "npy":
        shape = map_array(path).shape
        if len(shape) not in (2, 3) or shape[2:] > (4,):
            raise KilnError(f"{path} holds an array of shape {shape}. Save it as height x width.")
        header = ImageHeader(shape[1], shape[0], bits=32)  # every array is read as float32
    else:
        header = read_header(path)
    check_image_size(header.width, header.height, path)
    return replace(header, kind=kind, orientation=header.orientation if header.orientation in range(1, 9) else 1)


def check_frame_count(count: int, path: Path) -> None:
    if count > MAX_FRAMES:
        raise KilnError(f"{path} lists more than {MAX_FRAMES:,} frames, which is the limit. Keep fewer.")


def check_image_size(width: float, height: float, where: object) -> None:
    if width < 1 or height < 1:
        raise KilnError(f"{where}: an image cannot be {width:g} x {height:g} pixels. Correct its size.")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        limit = f"{MAX_SIDE:,} a side and {MAX_PIXELS // 10**6} megapixels"
        raise KilnError(f"{where}: {width:g} x {height:g} pixels is over the limit of {limit}. Scale the images down.")
