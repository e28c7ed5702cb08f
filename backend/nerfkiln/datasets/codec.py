"""Image files are opened through the caller's codec: Blender and the backend have different libraries for them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import map_array, read_bytes
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.limits import MAX_IMAGE_BYTES, check_image_size

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".exr")
PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif", ".avif", ".webp", ".tif", ".tiff")  # for `nerfkiln poses`

ImageKind = Literal["png", "jpeg", "exr", "npy"]

_SIGNATURES: dict[bytes, ImageKind] = {
    b"\x89PNG\r\n\x1a\n": "png",
    b"\xff\xd8": "jpeg",
    b"\x76\x2f\x31\x01": "exr",
    b"\x93NUMPY": "npy",
}


@dataclass(frozen=True)
class ImageHeader:
    width: int  # as stored; of an EXR, the display window
    height: int
    bits: int = 8  # that hold one sample
    orientation: int = 1  # a JPEG's EXIF code, 1 to 8


class Codec(Protocol):
    """`nerfkiln.images` is the backend's, and says what these mean."""

    def read_header(self, path: Path) -> ImageHeader: ...
    def read_rgba(self, path: Path) -> np.ndarray: ...
    def read_depth(self, frame: Frame) -> np.ndarray: ...
    def read_mask(self, frame: Frame) -> np.ndarray: ...
    def write_png(self, path: Path, pixels: np.ndarray) -> None: ...


@dataclass(frozen=True)
class ImageFile:
    """An image, mask or depth map that is within the limits. It has not been decoded."""

    path: Path
    kind: ImageKind
    size: tuple[int, int]  # width and height, as stored
    bits: int
    orientation: int

    @property
    def upright_size(self) -> tuple[int, int]:
        return turned_size(self.size, self.orientation)


def turned_size(size: tuple[int, int], orientation: int) -> tuple[int, int]:
    """Width and height after an EXIF orientation is applied. Codes 5 to 8 lay a picture on its side."""
    return (size[1], size[0]) if orientation >= 5 else size


def image_kind(path: Path) -> ImageKind:
    """The content decides, never the name."""
    start = read_bytes(path, MAX_IMAGE_BYTES, max(map(len, _SIGNATURES)))
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    raise KilnError(f"{path} is not a PNG, JPEG or EXR image. Convert it to one of those.")


def check_image(path: Path, read_header: Callable[[Path], ImageHeader]) -> ImageFile:
    """What an image is, from its header alone."""
    kind = image_kind(path)
    header = _array_header(path) if kind == "npy" else read_header(path)
    check_image_size(header.width, header.height, path)
    orientation = header.orientation if header.orientation in range(1, 9) else 1
    return ImageFile(path, kind, (header.width, header.height), header.bits, orientation)


def _array_header(path: Path) -> ImageHeader:
    shape = map_array(path).shape
    if len(shape) not in (2, 3) or shape[2:] > (4,):
        raise KilnError(f"{path} holds an array of shape {shape}. Save it as height x width.")
    return ImageHeader(shape[1], shape[0], bits=32)  # every array is read as float32
