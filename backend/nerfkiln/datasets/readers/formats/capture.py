"""The block "nerfkiln", which our own captures add to their transforms files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.colour import Encoding, WorkingSpace
from nerfkiln.core.errors import KilnError, brief
from nerfkiln.core.files import map_array, read_array
from nerfkiln.datasets import motion, scenery
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.optics import Optics
from nerfkiln.datasets.readers.listing import Listing
from nerfkiln.datasets.readers.values import file_name, flag, number, vector

_MOST_STOPS = 64  # of exposure; twice what Blender allows, and still finite in a float32
_BRIGHTEST_DISPLAY_VALUE = 1e4  # they lie in 0-1, so only damage comes near this


def read_capture(block: dict[str, Any], path: Path, listing: Listing) -> None:
    """What only Blender knew: colour management, bounds, mirrors and glass, motion, and scenery."""
    dataset = listing.dataset
    dataset.is_capture, dataset.is_place = True, bool(block.get("place"))
    exposure = number(block.get("exposure") or 0, "exposure", path)
    if abs(exposure) > _MOST_STOPS:
        raise KilnError(f"{path}: an exposure of {exposure:g} stops is impossible. Correct it.")
    table = None
    if name := file_name(block, "view_table", path):
        if not (file := listing.find(name, ".npy")):
            raise KilnError(f"{path} needs {brief(name)}, which is missing. Copy the whole dataset.")
        dataset.sources.append(file)
        table = read_array(file)
        size = len(table)
        if table.shape != (size, size, size, 3) or size < 2 or not (np.abs(table) < _BRIGHTEST_DISPLAY_VALUE).all():
            raise KilnError(f"{file} is not a view table. Capture the dataset again.")
    try:
        spaces = [WorkingSpace.from_json(block.get(key)) for key in ("working_space", "view_table_space")]
    except ValueError as error:
        raise KilnError(f"{path}: {error}. Correct it, or capture the dataset again.") from error
    dataset.encoding = Encoding(True, exposure, None if table is None else table.astype(np.float32), *spaces)
    dataset.depth_is_exact = flag(block.get("depth_is_exact"))
    dataset.probe = listing.find(file_name(block, "probe", path), ".exr")
    if block.get("optics") is not None:
        _read_optics(block["optics"], path, listing)
    try:
        dataset.animation = None if block.get("animation") is None else Animation.from_json(block["animation"])
        if block.get("motion") is not None:
            files = _array_files(block, "motion", motion.ARRAYS, path, listing)
            arrays = {name: map_array(file) for name, file in files.items()}
            dataset.motion = motion.Motion.from_stored(block["motion"], arrays)
        if block.get("scenery") is not None:
            dataset.scenery = _array_files(block, "scenery", scenery.ARRAYS, path, listing)
            if block["scenery"].get("version") != scenery.VERSION:
                raise ValueError("its scenery is of a later version than this NeRF Kiln reads")
            scenery.Scenery.mapped(dataset.scenery)
    except ValueError as error:
        raise KilnError(f"{path}: {error}. Capture the dataset again.") from error
    if block.get("bounds") is not None:
        dataset.bounds = vector(block["bounds"], (6,), "bounds", path).reshape(2, 3)
        sides = dataset.bounds[1] - dataset.bounds[0]
        if sides.min() < 0 or sides.max() == 0:
            raise KilnError(f"{path}: bounds should be the lowest corner, then the highest. Correct or remove them.")


def _array_files(
    block: dict[str, Any], key: str, names: Iterable[str], path: Path, listing: Listing
) -> dict[str, Path]:
    """For those of `names` that the object under `key` lists."""
    fields = block[key]
    if not (isinstance(fields, dict) and isinstance(fields.get("arrays"), dict)):
        raise ValueError(f'"{key}" should be an object that names its arrays')
    files = {}
    for array in names:
        if name := file_name(fields["arrays"], array, path):
            if not (file := listing.find(name, ".npy")):
                raise KilnError(f"{path} needs {brief(name)}, which is missing. Copy the whole dataset.")
            listing.dataset.sources.append(file)
            files[array] = file
    return files


def _read_optics(fields: Any, path: Path, listing: Listing) -> None:
    if not isinstance(fields, dict):
        raise KilnError(f'{path}: "optics" should be an object. Capture the dataset again.')
    corners = listing.find(file_name(fields, "corners", path), ".npy")
    listing.dataset.probe = listing.find(file_name(fields, "probe", path), ".exr") or listing.dataset.probe
    if corners is None or listing.dataset.probe is None:
        listing.warn("The mirrors and glass are missing, and will be blurred. Copy the whole dataset.")
        return
    listing.dataset.sources.append(corners)
    try:
        listing.dataset.optics = Optics.from_json(fields, read_array(corners))
    except ValueError as error:
        raise KilnError(f"{path}: {error}. Capture the dataset again.") from error
