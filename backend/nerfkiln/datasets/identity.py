"""A name for what a dataset teaches. A model keeps it, and so knows its dataset wherever that is copied or moved."""

import functools
import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple
from pathlib import Path

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.optics import bare_twin

_REMEMBERED_FILES = 1 << 14  # those of several large datasets, in a few megabytes
_DECIMALS = 6  # of a camera's numbers. Another machine's arithmetic may differ in their last bits


def identity_of(dataset: Dataset) -> str:
    """A digest of the training views' cameras and of their files' content. Names, dates and held-out views are no
    part of it."""
    files = [_files_of(frame, dataset) for frame in dataset.train] + [[dataset.probe] if dataset.probe else []]
    files += [list(dataset.scenery.values())] if dataset.scenery else []
    try:
        with ThreadPoolExecutor() as pool:
            contents = list(pool.map(lambda paths: sorted(map(file_digest, paths)), files))
    except OSError as error:
        raise KilnError(f"Cannot read {error.filename}: {error.strerror}. Copy the whole dataset again.") from error
    cameras = [_rounded(frame) for frame in dataset.train]
    digest = hashlib.sha256(repr((cameras, contents)).encode())
    if dataset.optics:
        digest.update(dataset.optics.corners.tobytes())
    if dataset.motion:
        digest.update(repr(dataset.motion.to_json()).encode())
        for values in dataset.motion.arrays().values():
            digest.update(values.tobytes())
    return digest.hexdigest()


def file_digest(path: Path) -> str:
    """Of its content. It is read again only if the system says that it has been touched. Raises OSError."""
    status = path.stat()
    return _read_digest(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@functools.lru_cache(_REMEMBERED_FILES)
def _read_digest(path: Path, state: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _files_of(frame: Frame, dataset: Dataset) -> list[Path]:
    files = {part for part in vars(frame).values() if isinstance(part, Path)}
    return [*files, *filter(Path.is_file, map(bare_twin, files if dataset.optics else ()))]


def _rounded(frame: Frame) -> tuple[str, list[float]]:
    camera = frame.camera
    lens = (camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy, *astuple(camera.distortion))
    numbers = np.array([*camera.pose.ravel(), *lens, camera.time or 0, frame.depth_scale], float)
    return camera.projection, (numbers.round(_DECIMALS) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
