"""Exchange files: the private scratch files in which the two ends pass each other what is too large for a message."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

SUFFIX = ".npz"
# What an export leaves in its folder.
ARRAYS = f"arrays{SUFFIX}"
CAMERAS = "cameras.json"
VIDEO = "video.mp4"

_VERSION = 1


def write(file: Path | IO[bytes], arrays: Mapping[str, Any]) -> None:
    np.savez(file, version=_VERSION, **arrays)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    """The file's arrays, each read only when it is asked for."""
    with np.load(path, allow_pickle=False) as arrays:
        if arrays.get("version") != _VERSION:
            raise KilnError("The add-on and the backend are of different versions. Press Install Backend.")
        yield arrays


def write_cameras(path: Path, cameras: Sequence[Camera]) -> None:
    path.write_text(json.dumps([camera.to_json() for camera in cameras]))


def read_cameras(path: Path) -> list[Camera]:
    return [Camera.from_json(fields) for fields in json.loads(path.read_bytes())]
