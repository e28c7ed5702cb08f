"""Image files as arrays, rows from the top, turned upright as their EXIF data says. It is the backend's `Codec`."""

from nerfkiln.images.files import read_header, write_exr, write_png
from nerfkiln.images.pixels import read_depth, read_linear, read_mask, read_rgba, read_rgba8, resize

__all__ = [
    "read_depth",
    "read_header",
    "read_linear",
    "read_mask",
    "read_rgba",
    "read_rgba8",
    "resize",
    "write_exr",
    "write_png",
]
