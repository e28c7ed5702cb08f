"""How long a capture takes, and how much disk."""

from collections.abc import Iterable

from nerfkiln.core.cameras import Camera

from .options import CaptureOptions

# Rough compressed bytes for each pixel, of a subject that fills a third of the frame.
_PICTURE_BYTES = 0.9
_LINEAR_BYTES = 1.9
_DEPTH_BYTES = 1.0
_PASS_BYTES = 1.5  # normals or albedo
_FULL_FRAME_FACTOR = 3


def count_pixels(cameras: Iterable[Camera]) -> int:
    return sum(camera.width * camera.height for camera in cameras)


def dataset_bytes(options: CaptureOptions, pixels: int, measured: float | None = None) -> int:
    """`measured` is the bytes for each pixel of some finished views."""
    passes = (options.normals != "NONE") + options.albedo
    usual = _PICTURE_BYTES + _LINEAR_BYTES + _DEPTH_BYTES * options.needs_depth + _PASS_BYTES * passes
    filled = _FULL_FRAME_FACTOR if options.background == "WORLD" or options.rig.kind in ("ROOM", "PLACE") else 1
    exported = 1 + len(options.exports) * _PICTURE_BYTES / usual
    return round(pixels * (measured or usual * filled) * exported)


def spell_bytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def spell_seconds(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
