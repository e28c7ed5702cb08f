"""The pictures to find poses for: a folder's photos, or the sharpest frames of a video.

They are copied upright and in sRGB, since COLMAP and most NeRF tools ignore EXIF rotation and colour profiles.
"""

import contextlib
import functools
import importlib
import io
import itertools
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import imageio_ffmpeg
import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps

from nerfkiln import images
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_bytes
from nerfkiln.core.progress import Report
from nerfkiln.core.validation import some
from nerfkiln.datasets.codec import IMAGE_SUFFIXES, MAX_IMAGE_BYTES, PHOTO_SUFFIXES, check_image_size
from nerfkiln.datasets.readers.listing import Finder

FEWEST_PHOTOS = 3  # two always fit some pose, and the third checks it

_JPEG_QUALITY = 96  # high, so that saving again adds little
_RAW_SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2")
_PNG_AND_EXR_SIGNATURES = (b"\x89PNG", b"\x76\x2f\x31\x01")
_FOCAL_TAGS = [tag.value for tag in ExifTags.Base if tag.name.startswith(("FocalLength", "FocalPlane"))]
# Playlists are left out: they would let a file send ffmpeg to other files and hosts.
_CONTAINERS = ["-protocol_whitelist", "file", "-format_whitelist", "mov,matroska,avi,mpegts,mpeg,ogg,asf,flv"]


@dataclass(frozen=True)
class Photo:
    path: Path  # the upright copy
    origin: str  # what the user calls it
    size: tuple[int, int]
    lens: str = ""  # photos of one size and lens share their intrinsics


def copy_photos(source: Path, folder: Path, warnings: list[str], report: Report) -> list[Photo]:
    """Copy the photos in `source`, or in its images/, to `folder`. Unreadable ones are named and left out."""
    finder = Finder()
    if not any(name.lower().endswith(PHOTO_SUFFIXES) for name in finder.names(source)):
        source = finder.child(source, "images") or source
    names = _each_once([name for name in finder.names(source) if name.lower().endswith(PHOTO_SUFFIXES)])
    stems = {Path(name).stem.lower() for name in names}
    raw = [name for name in finder.names(source) if name.lower().endswith(_RAW_SUFFIXES)]
    if raw := [name for name in raw if Path(name).stem.lower() not in stems]:
        if not names:
            raise KilnError(f"{source} holds raw photos, such as {raw[0]}. Develop them, and export them as JPEG.")
        warnings.append(f"Raw photos are not used: {some(raw)}.")
    photos = []
    for index, name in enumerate(names):
        report(index / len(names))
        try:
            photos.append(_copy_upright(source / name, folder / f"{index:04d}"))
        except KilnError as error:
            warnings.append(f"Left out: {error}")
    return photos


def _each_once(names: list[str]) -> list[str]:
    """A phone may export a photo as both HEIC and JPEG. With both, a held-out view could also be trained on."""
    plain = {Path(name).stem.lower() for name in names if name.lower().endswith(IMAGE_SUFFIXES)}
    return [name for name in names if name.lower().endswith(IMAGE_SUFFIXES) or Path(name).stem.lower() not in plain]


def _copy_upright(path: Path, stem: Path) -> Photo:
    if read_bytes(path, MAX_IMAGE_BYTES, 4) in _PNG_AND_EXR_SIGNATURES:
        pixels = images.read_rgba8(path)
        images.write_png(stem.with_suffix(".png"), pixels)
        return Photo(stem.with_suffix(".png"), path.name, (pixels.shape[1], pixels.shape[0]))
    upright, lens, is_unchanged = _decode(path)
    target = stem.with_suffix(".png" if upright.mode == "RGBA" else ".jpg")
    if is_unchanged:
        shutil.copyfile(path, target)
    else:
        upright.save(target, quality=_JPEG_QUALITY, subsampling=0, exif=upright.info["exif"])
    return Photo(target, path.name, upright.size, lens)


def _decode(path: Path) -> tuple[Image.Image, str, bool]:
    """The upright sRGB picture, what tells its lens from others, and whether the file is a JPEG of just that."""
    try:
        with catch_warnings(action="ignore"), Image.open(path, formats=_pillow_formats()) as image:
            check_image_size(*image.size, path)
            exif = image.getexif()
            orientation = exif.get(ExifTags.Base.Orientation, 1)
            details = exif.get_ifd(ExifTags.IFD.Exif)
            model = exif.get(ExifTags.Base.Model)
            focal = {tag: details[tag] for tag in _FOCAL_TAGS if tag in details}
            profile = _other_profile(image)
            is_unchanged = image.format in ("JPEG", "MPO") and orientation == 1 and not profile
            upright = ImageOps.exif_transpose(image)
            if upright.mode.startswith("I"):  # Pillow would clip 16 bits of grey, not scale them
                upright = Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
            upright = upright.convert("RGBA" if upright.has_transparency_data else "RGB")
            if profile:
                ImageCms.profileToProfile(upright, profile, ImageCms.createProfile("sRGB"), inPlace=True)
            kept = Image.Exif()  # COLMAP's first guess at the focal length
            kept.get_ifd(ExifTags.IFD.Exif).update(focal)
            upright.info = {"exif": kept.tobytes()}
    except KilnError:
        raise
    except Exception as error:  # the decoders raise all kinds for damaged files
        raise KilnError(f"{path} is damaged, or is no photo. Copy it again, or export it as JPEG.") from error
    return upright, str((orientation, model, *focal.values())), is_unchanged


def _other_profile(image: Image.Image) -> ImageCms.ImageCmsProfile | None:
    """The embedded RGB profile, unless it is sRGB already or is damaged."""
    with contextlib.suppress(OSError, ImageCms.PyCMSError):
        if (data := image.info.get("icc_profile")) and image.mode in ("RGB", "RGBA"):
            profile = ImageCms.ImageCmsProfile(io.BytesIO(data))
            return None if "srgb" in ImageCms.getProfileDescription(profile).lower() else profile
    return None


@functools.cache
def _pillow_formats() -> tuple[str, ...]:
    with contextlib.suppress(ImportError):
        importlib.import_module("pillow_heif").register_heif_opener(thumbnails=False, depth_images=False)
    Image.init()
    return tuple(name for name in ("JPEG", "AVIF", "HEIF", "WEBP", "TIFF") if name in Image.OPEN)


def extract_frames(video: Path, folder: Path, count: int, report: Report) -> list[Photo]:
    """Save at most `count` frames to `folder`, turned as a player shows them."""
    try:
        (width, height), expected = _measure(video)
        check_image_size(width, height, video)
        photos = []
        with _open_video(video) as stream:
            next(stream)
            frames = enumerate(np.frombuffer(data, np.uint8).reshape(height, width, 3) for data in stream)
            for part, run in itertools.groupby(frames, lambda frame: min(frame[0] * count // expected, count - 1)):
                report(part / count)
                index, pixels = max(run, key=lambda frame: _sharpness(frame[1]))
                path = folder / f"{index:06d}.jpg"
                Image.fromarray(pixels).save(path, quality=_JPEG_QUALITY, subsampling=0)
                photos.append(Photo(path, f"frame {index}", (width, height)))
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise  # a frame could not be written
        raise KilnError(
            f"{video} is not a video that can be read. Give an MP4 or MOV, or a folder of photos."
        ) from error
    return photos


def _open_video(video: Path) -> contextlib.AbstractContextManager[Any]:
    """A stream that gives a dictionary of facts, and then the bytes of each frame."""
    return contextlib.closing(imageio_ffmpeg.read_frames(video.absolute(), input_params=_CONTAINERS))


def _measure(video: Path) -> tuple[tuple[int, int], int]:
    """Size and number of frames. Screen recordings and streams state no length, and are counted."""
    with _open_video(video) as stream:
        facts = next(stream)
        return facts["size"], round(facts["duration"] * facts["fps"]) or max(sum(1 for _ in stream), 1)


def _sharpness(pixels: np.ndarray) -> float:
    """The energy of the Laplacian, on every other pixel, so that sensor noise counts for less than edges."""
    green = pixels[::2, ::2, 1].astype(np.float32)
    laplacian = green[:-2, 1:-1] + green[2:, 1:-1] + green[1:-1, :-2] + green[1:-1, 2:] - 4 * green[1:-1, 1:-1]
    return float(np.var(laplacian))
