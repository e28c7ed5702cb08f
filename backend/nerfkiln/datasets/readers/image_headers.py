"""An image's size and orientation, without decoding it. The content decides the type, never the name."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.arrays import read_array_header
from nerfkiln.datasets.readers.limits import MAX_ARRAY_BYTES, MAX_PIXELS, check_file, check_image_size, unreadable

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".exr")
PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif", ".avif", ".webp", ".tif", ".tiff")  # for `nerfkiln poses`

_JPEG_FRAME_MARKERS = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_EXIF_ORIENTATION = 0x0112
_EXR_TILED_DEEP_OR_MULTIPART = 0x1A
_EXR_LINES_IN_CHUNK = dict(enumerate((1, 1, 1, 16, 32, 16, 32, 32, 32, 256)))  # by compression
_MOST_RECORDS = 10_000
_MOST_EXR_SAMPLES = 4 * MAX_PIXELS


@dataclass(frozen=True)
class ImageHeader:
    kind: Literal["png", "jpeg", "exr", "npy"]
    width: int  # as stored
    height: int
    orientation: int = 1  # EXIF's code, 1 to 8
    bits: int = 8

    @property
    def upright_size(self) -> tuple[int, int]:
        return (self.height, self.width) if self.orientation >= 5 else (self.width, self.height)


def read_header(path: Path) -> ImageHeader:
    check_file(path, 2 * MAX_ARRAY_BYTES)
    try:
        with path.open("rb") as stream:
            header = _parse(stream, path)
    except OSError as error:
        raise unreadable(path, error) from error
    except (struct.error, ValueError, KeyError) as error:
        raise KilnError(f"{path} is truncated or damaged. Copy or render it again.") from error
    check_image_size(header.width, header.height, path)
    return header


def _parse(stream: BinaryIO, path: Path) -> ImageHeader:
    start = stream.read(32)
    if start.startswith(b"\x89PNG\r\n\x1a\n"):
        width, height, bits = struct.unpack_from(">IIB", start, 16)
        _require_mark(stream, b"IEND\xaeB`\x82")
        return ImageHeader("png", width, height, bits=bits)
    if start.startswith(b"\xff\xd8"):
        return _parse_jpeg(stream)
    if start.startswith(b"\x76\x2f\x31\x01"):
        return _parse_exr(stream, path)
    if start.startswith(b"\x93NUMPY"):
        stream.seek(0)
        shape, _, _ = read_array_header(stream, path)
        if len(shape) not in (2, 3) or shape[2:] > (4,):
            raise KilnError(f"{path} holds an array of shape {shape}. Save it as height x width.")
        return ImageHeader("npy", shape[1], shape[0], bits=32)
    raise KilnError(f"{path} is not a PNG, JPEG or EXR image. Convert it to one of those.")


def _require_mark(stream: BinaryIO, closing: bytes) -> None:
    """Search backwards for the mark that ends an image, since phones append other data after it."""
    start, end = stream.tell(), stream.seek(0, os.SEEK_END)
    block = 4096
    while end > start:
        end = stream.seek(max(end - block, start))
        if closing in stream.read(block + len(closing)):
            return
        block = 1 << 20
    raise ValueError("truncated")


def _parse_jpeg(stream: BinaryIO) -> ImageHeader:
    stream.seek(2)
    orientation = None
    for _ in range(_MOST_RECORDS):
        lead, marker = struct.unpack("BB", stream.read(2))
        if lead != 0xFF or marker in (0x00, 0xFF):  # padding between segments
            stream.seek(-1, os.SEEK_CUR)
            continue
        (length,) = struct.unpack(">H", stream.read(2))
        segment = stream.read(max(length - 2, 0))
        if marker in _JPEG_FRAME_MARKERS:
            height, width = struct.unpack_from(">HH", segment, 1)
            _require_mark(stream, b"\xff\xd9")
            return ImageHeader("jpeg", width, height, orientation or 1)
        if marker == 0xE1 and segment.startswith(b"Exif\0\0") and orientation is None:
            orientation = _exif_orientation(segment[6:])
    raise ValueError("no frame header")


def _exif_orientation(tiff: bytes) -> int:
    """Damaged EXIF data counts as none, as it does in viewers."""
    order = "<" if tiff.startswith(b"II") else ">"
    try:
        (directory,) = struct.unpack_from(order + "I", tiff, 4)
        for entry in range(struct.unpack_from(order + "H", tiff, directory)[0]):
            tag, kind, _, value = struct.unpack_from(order + "HHI4s", tiff, directory + 2 + 12 * entry)
            if tag == _EXIF_ORIENTATION:
                (code,) = struct.unpack_from(order + ("I" if kind == 4 else "H"), value)
                return code if 1 <= code <= 8 else 1
    except struct.error:
        pass
    return 1


def _parse_exr(stream: BinaryIO, path: Path) -> ImageHeader:
    stream.seek(0)
    is_plain = not struct.unpack("5xB2x", stream.read(8))[0] & _EXR_TILED_DEEP_OR_MULTIPART
    sizes, channels, lines = {}, 0, None
    for _ in range(_MOST_RECORDS):
        name = _read_name(stream)
        if not name:
            break
        kind = _read_name(stream)
        (length,) = struct.unpack("<I", stream.read(4))
        end = stream.tell() + length
        if name in (b"dataWindow", b"displayWindow"):
            if kind != b"box2i" or name in sizes:  # the decoder would take another size than we check
                raise ValueError("a window is damaged")
            left, top, right, bottom = struct.unpack("<4i", stream.read(16))
            sizes[name] = (right - left + 1, bottom - top + 1)
        if name == b"compression":
            lines = _EXR_LINES_IN_CHUNK.get(*struct.unpack("B", stream.read(1)))
        while name == b"channels" and channels < _MOST_RECORDS and _read_name(stream):
            channels += 1
            stream.seek(16, os.SEEK_CUR)
        stream.seek(end)
    width, height = sizes[b"dataWindow"]
    check_image_size(width, height, path)
    if width * height * channels > _MOST_EXR_SAMPLES:
        raise KilnError(f"{path} has too many channels ({channels}) for its size. Save it with RGBA alone.")
    if is_plain and lines:
        chunks = -(-height // lines)
        offsets = struct.unpack(f"<{chunks}Q", stream.read(8 * chunks))
        size = stream.seek(0, os.SEEK_END)
        last = stream.seek(min(max(offsets), size))
        if min(offsets) == 0 or last + 8 + struct.unpack("<4xI", stream.read(8))[0] > size:
            raise ValueError("truncated")
    width, height = sizes[b"displayWindow"]
    return ImageHeader("exr", width, height, bits=32)


def _read_name(stream: BinaryIO) -> bytes:
    start = stream.tell()
    text = stream.read(256)
    length = text.index(b"\0")
    stream.seek(start + length + 1)
    return text[:length]
