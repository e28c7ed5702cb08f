"""Splat files. A cloud goes in and comes out with Z up, whatever the file's own axes. See docs/splats.md."""

from pathlib import Path

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable, write_bytes
from nerfkiln.splats.cloud import ARRAYS, SplatCloud
from nerfkiln.splats.files import glb, page, ply, sog, spz, usd
from nerfkiln.splats.formats import USD_SUFFIXES, WEB_UP, Up, check_suffix, to_file_axes
from nerfkiln.splats.transforms import transformed

# Trainers do leave the odd splat that is not a number, and viewers pass over it. More than this is damage.
_MOST_BROKEN_SHARE = 1e-3
_LARGEST_VALUE = 1e12  # the square of anything larger is near the end of float32


def check_splats_path(path: Path) -> None:
    """Refuse, before the work, a file that could not be written."""
    check_splats_format(path)
    check_writable(path)


def check_splats_format(path: Path) -> None:
    check_suffix(path)
    suffix = path.suffix.lower()
    if suffix in USD_SUFFIXES:
        usd.check_installed()
    if suffix == ".html":
        page.check_installed()


def write_splats(
    path: Path, cloud: SplatCloud, up: Up = WEB_UP, title: str = "", framing: page.Framing | None = None
) -> None:
    """In the format that the suffix names. `up` is for PLY, SPZ and SOG: the others say themselves which way is up.

    Without `framing`, a page finds its own.
    """
    title = title or path.stem
    match path.suffix.lower():
        case ".ply":
            ply.write(path, transformed(cloud, to_file_axes(up)), up)
        case ".spz":
            write_bytes(path, spz.encode(transformed(cloud, to_file_axes(up)), up))
        case ".sog":
            write_bytes(path, sog.encode(transformed(cloud, to_file_axes(up))))
        case ".glb":
            write_bytes(path, glb.encode(transformed(cloud, to_file_axes("y")), title))
        case ".html":
            write_bytes(path, page.encode(cloud, title, framing or page.framing_of(cloud)))
        case _:
            usd.write(path, transformed(cloud, to_file_axes("y")), title)


def read_splats(path: Path, up: Up | None = None) -> SplatCloud:
    """A PLY or SPZ file. Without `up`, it has the axes that it states, or else those of the web viewers."""
    with np.errstate(all="ignore"):
        cloud, stated_up = ply.read(path) if path.suffix.lower() == ".ply" else spz.read(path)
        is_sound = np.linalg.norm(cloud.rotations, axis=1) > 0
        for name in ARRAYS:
            is_sound &= (np.abs(getattr(cloud, name)) < _LARGEST_VALUE).reshape(len(cloud), -1).all(1)
    broken = len(cloud) - is_sound.sum()
    if broken > _MOST_BROKEN_SHARE * len(cloud):
        raise KilnError(
            f"{path} is damaged: {broken:,} of its {len(cloud):,} splats hold impossible numbers. Export it again."
        )
    return transformed(cloud[is_sound] if broken else cloud, to_file_axes(up or stated_up or WEB_UP).T)
