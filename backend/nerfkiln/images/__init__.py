"""Image files as arrays, rows from the top, turned upright as their EXIF data says."""

from nerfkiln.images.reading import read_depth, read_linear, read_mask, read_rgba, read_rgba8
from nerfkiln.images.resizing import resize
from nerfkiln.images.writing import write_exr, write_png

__all__ = ["read_depth", "read_linear", "read_mask", "read_rgba", "read_rgba8", "resize", "write_exr", "write_png"]
