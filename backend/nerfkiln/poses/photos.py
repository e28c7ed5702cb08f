"""Photos from a folder, copied upright, since COLMAP and most NeRF tools ignore EXIF rotation."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from PIL import ExifTags, Image, ImageOps

from nerfkiln import images
from nerfkiln.formats.errors import KilnError
from nerfkiln.formats.readers.finder import Finder
from nerfkiln.formats.readers.image_headers import IMAGE_SUFFIXES, read_header
from nerfkiln.formats.readers.listing import some

JPEG_QUALITY = 96

_FOREIGN_SUFFIXES = (".heic", ".heif", ".avif", ".webp", ".tif", ".tiff", ".dng", ".cr2", ".cr3", ".nef", ".arw")

Report = Callable[[float], None]  # takes the finished fraction of one stage


@dataclass(frozen=True)
class Photo:
    path: Path  # the upright copy
    origin: str  # what the user calls it
    size: tuple[int, int]
    lens: str = ""  # photos of one size and lens share their intrinsics


def copy_photos(source: Path, folder: Path, warnings: list[str], report: Report) -> list[Photo]:
    """Copy the photos in `source`, or in its images/, to `folder`. Unreadable ones are named and left out."""
    finder = Finder()
    if not any(name.lower().endswith(IMAGE_SUFFIXES) for name in finder.names(source)):
        source = finder.child(source, "images") or source
    names = [name for name in finder.names(source) if name.lower().endswith(IMAGE_SUFFIXES)]
    if foreign := [name for name in finder.names(source) if name.lower().endswith(_FOREIGN_SUFFIXES)]:
        if not names:
            raise KilnError(f"{source} holds {some(foreign)}, which cannot be read. Export them as JPEG or PNG.")
        warnings.append(f"Only JPEG, PNG and EXR photos are used, not {some(foreign)}.")
    photos = []
    for index, name in enumerate(names):
        report(index / len(names))
        try:
            photos.append(_copy_upright(source / name, folder / f"{index:04d}"))
        except KilnError as error:
            warnings.append(f"Left out: {error}")
    return photos


def _copy_upright(path: Path, stem: Path) -> Photo:
    header = read_header(path)
    pixels = images.read_rgba8(path)  # names a damaged file now, rather than in training
    if header.kind != "jpeg":
        images.write_png(stem.with_suffix(".png"), pixels)
        return Photo(stem.with_suffix(".png"), path.name, header.upright_size)
    target = stem.with_suffix(".jpg")
    with Image.open(path) as image:
        exif = image.getexif()
        details = exif.get_ifd(ExifTags.IFD.Exif)
        focal = [details.get(tag) for tag in (ExifTags.Base.FocalLength, ExifTags.Base.FocalLengthIn35mmFilm)]
        lens = str((header.orientation, exif.get(ExifTags.Base.Model), *focal))
        if header.orientation == 1:
            shutil.copyfile(path, target)
        else:  # the rest of the EXIF data stays, as it gives COLMAP its first guess at the focal length
            upright = ImageOps.exif_transpose(image)
            upright.save(target, quality=JPEG_QUALITY, subsampling=0, exif=upright.getexif())
    return Photo(target, path.name, header.upright_size, lens)
