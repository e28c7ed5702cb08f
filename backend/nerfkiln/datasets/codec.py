"""Image files are opened through the caller's codec: Blender and the backend have different libraries for them."""

from dataclasses import dataclass

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".exr")
PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif", ".avif", ".webp", ".tif", ".tiff")  # for `nerfkiln poses`


@dataclass(frozen=True)
class ImageHeader:
    width: int  # as stored; of an EXR, the display window
    height: int
    bits: int = 8  # of one sample
    orientation: int = 1  # a JPEG's EXIF code, 1 to 8
