"""Datasets in the layouts that other tools train on."""

import shlex
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.writers import colmap, instant_ngp, nerf, nerfstudio
from nerfkiln.datasets.writers.codec import Codec
from nerfkiln.datasets.writers.points import Cloud, gather_cloud
from nerfkiln.datasets.writers.source import Colour, Source

__all__ = ["LAYOUTS", "Export", "check_cameras", "training_command", "write_export"]

# Each has PROJECTIONS, write(source, folder) -> warnings, and command(folder, background) -> words.
_WRITERS = {"nerf": nerf, "instant-ngp": instant_ngp, "nerfstudio": nerfstudio, "colmap": colmap}
LAYOUTS = tuple(_WRITERS)


@dataclass(frozen=True)
class Export:
    command: str
    warnings: list[str]


def write_export(
    dataset: Dataset,
    layout: str,
    folder: Path,
    codec: Codec,
    background: Colour | None = None,
    cloud: Cloud | None = None,
) -> Export:
    """Write into a new or empty `folder`. `background` is display values in 0-1; without it, alpha is kept."""
    check_cameras(layout, [frame.camera for frame in (*dataset.train, *dataset.val, *dataset.test)])
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise KilnError(f"{folder} already holds files. Choose a new or empty folder.")
    source = Source(dataset, codec, background, cache(lambda: cloud or gather_cloud(dataset, codec)))
    warnings = _WRITERS[layout].write(source, folder)
    return Export(training_command(layout, folder.absolute(), background), warnings)


def check_cameras(layout: str, cameras: Iterable[Camera]) -> None:
    if layout not in _WRITERS:
        raise KilnError(f"There is no layout called {layout}. Choose one of {', '.join(LAYOUTS)}.")
    kinds = {camera.projection for camera in cameras}
    if unknown := sorted(kinds - set(_WRITERS[layout].PROJECTIONS)):
        raise KilnError(f"The {layout} layout cannot hold {unknown[0]} cameras. Use perspective ones, or leave it out.")
    if len(kinds) > 1:
        raise KilnError(f"The {layout} layout cannot mix {' and '.join(sorted(kinds))} cameras. Use one kind.")


def training_command(layout: str, folder: Path, background: Colour | None) -> str:
    words = [str(word) for word in _WRITERS[layout].command(folder, background)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
