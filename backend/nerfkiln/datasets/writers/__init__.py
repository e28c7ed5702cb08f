"""Datasets in the layouts that other tools train on."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from nerfkiln.core.cameras import Camera, Projection
from nerfkiln.core.colour import Colour
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.codec import Codec
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.writers import colmap, transforms
from nerfkiln.datasets.writers.points import PointCloud
from nerfkiln.datasets.writers.views import ExportViews

__all__ = ["LAYOUTS", "WrittenDataset", "check_cameras", "training_command", "write_export"]


@dataclass(frozen=True)
class _LayoutWriter:
    write: Callable[[ExportViews, Path], list[str]]  # into a folder; returns warnings
    command: Callable[[Path, Colour | None], list[str | Path]]  # that trains on a folder with this background
    projections: tuple[Projection, ...] = ("perspective", "fisheye")


_WRITERS = {
    "nerf": _LayoutWriter(transforms.write_nerf, transforms.nerf_command),
    "instant-ngp": _LayoutWriter(transforms.write_instant_ngp, transforms.instant_ngp_command),
    # nerfstudio has an orthographic camera too, but rescales the scene without rescaling that.
    "nerfstudio": _LayoutWriter(
        transforms.write_nerfstudio, transforms.nerfstudio_command, ("perspective", "fisheye", "equirectangular")
    ),
    "colmap": _LayoutWriter(colmap.write_colmap, colmap.splat_command),
}
LAYOUTS = tuple(_WRITERS)


@dataclass(frozen=True)
class WrittenDataset:
    command: str  # trains on it in the other tool
    warnings: list[str]


def write_export(
    dataset: Dataset,
    layout: str,
    folder: Path,
    codec: Codec,
    background: Colour | None = None,
    cloud: PointCloud | None = None,
) -> WrittenDataset:
    """Write into a new or empty `folder`. `background` is display values in 0-1; without it, alpha is kept."""
    check_cameras(layout, [frame.camera for frame in dataset.frames])
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise KilnError(f"{folder} already holds files. Choose a new or empty folder.")
    warnings = _WRITERS[layout].write(ExportViews(dataset, codec, background, cloud), folder)
    return WrittenDataset(training_command(layout, folder.absolute(), background), warnings)


def check_cameras(layout: str, cameras: Iterable[Camera]) -> None:
    """Refuse, before any work, cameras that the layout cannot hold."""
    if layout not in _WRITERS:
        raise KilnError(f"There is no layout called {layout}. Choose one of {', '.join(LAYOUTS)}.")
    kinds = {camera.projection for camera in cameras}
    if unknown := sorted(kinds - set(_WRITERS[layout].projections)):
        raise KilnError(f"The {layout} layout cannot hold {unknown[0]} cameras. Use perspective ones, or leave it out.")
    if len(kinds) > 1:
        raise KilnError(f"The {layout} layout cannot mix {' and '.join(sorted(kinds))} cameras. Use one kind.")


def training_command(layout: str, folder: Path, background: Colour | None) -> str:
    words = [str(word) for word in _WRITERS[layout].command(folder, background)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
