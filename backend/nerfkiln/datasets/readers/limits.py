"""Sizes beyond which input is refused before it can exhaust memory. docs/limits.md lists them."""

from pathlib import Path

from nerfkiln.core.errors import KilnError

MAX_JSON_BYTES = 128 << 20
MAX_JSON_NESTING = 32
MAX_JSON_VALUES = 10_000_000
MAX_COLMAP_BYTES = 8 << 30
MAX_ARRAY_BYTES = 1 << 30
MAX_FRAMES = 100_000
MAX_SIDE = 32_768
MAX_PIXELS = 1 << 27
MAX_COORDINATE = 1e12

_LFS_POINTER, _LONGEST_LFS_POINTER = b"version https://git-lfs", 1024


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse what is missing, too large, or no ordinary file: reading a pipe or a device would never end."""
    try:
        size = path.stat().st_size
        is_pointer = 0 < size <= _LONGEST_LFS_POINTER and path.is_file() and _starts_with(path, _LFS_POINTER)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error
    if not path.is_file():
        raise KilnError(f"{path} is not an ordinary file. Put the file itself there.")
    if size == 0:
        raise KilnError(f"{path} is empty. Copy or export it again.")
    if is_pointer:
        raise KilnError(f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    if size > most_bytes:
        raise KilnError(f"{path} holds {size >> 20} MB, and the limit is {most_bytes >> 20} MB. Is it the right file?")


def check_frame_count(count: int, path: Path) -> None:
    if count > MAX_FRAMES:
        raise KilnError(f"{path} lists more than {MAX_FRAMES:,} frames, which is the limit. Keep fewer.")


def check_image_size(width: float, height: float, where: object) -> None:
    if width < 1 or height < 1:
        raise KilnError(f"{where}: an image cannot be {width:g} x {height:g} pixels. Correct its size.")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise KilnError(
            f"{where}: {width:g} x {height:g} pixels is over the limit of {MAX_SIDE:,} a side "
            f"and {MAX_PIXELS // 10**6} megapixels. Scale the images down."
        )


def unreadable(path: Path, error: Exception) -> KilnError:
    cause = getattr(error, "strerror", None) or error
    return KilnError(f"Cannot read {path}: {cause}. Check its path and its permissions.")


def _starts_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(start)) == start
