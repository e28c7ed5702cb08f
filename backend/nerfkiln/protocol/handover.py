"""The private scratch files in which the add-on and the backend pass each other meshes, points and volumes."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from nerfkiln.core.errors import KilnError

SUFFIX = ".npz"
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
