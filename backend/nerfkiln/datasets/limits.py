"""Sizes beyond which a dataset is refused, before it can exhaust memory. docs/limits.md lists them."""

from pathlib import Path

from nerfkiln.core.errors import KilnError

MAX_FRAMES = 100_000
MAX_SIDE = 32_768
MAX_PIXELS = 1 << 27
MAX_IMAGE_BYTES = 2 << 30
MAX_COLMAP_BYTES = 8 << 30  # a binary file is mapped, and not held in memory
MAX_COORDINATE = 1e12


def check_frame_count(count: int, path: Path) -> None:
    if count > MAX_FRAMES:
        raise KilnError(f"{path} lists more than {MAX_FRAMES:,} frames, which is the limit. Keep fewer.")


def check_image_size(width: float, height: float, where: object) -> None:
    if width < 1 or height < 1:
        raise KilnError(f"{where}: an image cannot be {width:g} x {height:g} pixels. Correct its size.")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise too_many_pixels(where, f"{width:g} x {height:g} pixels")


def too_many_pixels(where: object, size: str) -> KilnError:
    return KilnError(
        f"{where}: {size} is over the limit of {MAX_SIDE:,} a side and {MAX_PIXELS // 10**6} megapixels. "
        "Scale the images down."
    )
