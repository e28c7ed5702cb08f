"""The sharpest frames of a video, spread evenly over its length."""

import contextlib
import itertools
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from PIL import Image

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.limits import check_image_size
from nerfkiln.poses.photos import JPEG_QUALITY, Photo, Report

# Playlists are left out: they would let a file send ffmpeg to other files and hosts.
_CONTAINERS = ["-protocol_whitelist", "file", "-format_whitelist", "mov,matroska,avi,mpegts,mpeg,ogg,asf,flv"]


def extract_frames(video: Path, folder: Path, count: int, report: Report) -> list[Photo]:
    """Save at most `count` frames to `folder`, turned as a player shows them."""
    try:
        (width, height), expected = _measure(video)
        check_image_size(width, height, video)
        photos = []
        with contextlib.closing(imageio_ffmpeg.read_frames(video.absolute(), input_params=_CONTAINERS)) as stream:
            next(stream)
            frames = enumerate(np.frombuffer(data, np.uint8).reshape(height, width, 3) for data in stream)
            for part, run in itertools.groupby(frames, lambda frame: min(frame[0] * count // expected, count - 1)):
                report(part / count)
                index, pixels = max(run, key=lambda frame: _sharpness(frame[1]))
                path = folder / f"{index:06d}.jpg"
                Image.fromarray(pixels).save(path, quality=JPEG_QUALITY, subsampling=0)
                photos.append(Photo(path, f"frame {index}", (width, height)))
    except (OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise  # a frame could not be written
        raise KilnError(
            f"{video} is not a video that can be read. Give an MP4 or MOV, or a folder of photos."
        ) from error
    return photos


def _measure(video: Path) -> tuple[tuple[int, int], int]:
    """Size and number of frames. Screen recordings and streams state no length, and are counted."""
    with contextlib.closing(imageio_ffmpeg.read_frames(video.absolute(), input_params=_CONTAINERS)) as stream:
        facts = next(stream)
        return facts["size"], round(facts["duration"] * facts["fps"]) or max(sum(1 for _ in stream), 1)


def _sharpness(pixels: np.ndarray) -> float:
    """The energy of the Laplacian, on every other pixel, so that sensor noise counts for less than edges."""
    green = pixels[::2, ::2, 1].astype(np.float32)
    return float(
        np.var(green[:-2, 1:-1] + green[2:, 1:-1] + green[1:-1, :-2] + green[1:-1, 2:] - 4 * green[1:-1, 1:-1])
    )
