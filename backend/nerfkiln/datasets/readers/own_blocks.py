"""What NeRF Kiln adds to a JSON file: "nerfkiln" in a capture, and "nerfkiln_export" in a moved or scaled export."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_array
from nerfkiln.core.validation import brief
from nerfkiln.datasets.dataset import FORMAT_VERSION, ExportTransform
from nerfkiln.datasets.optics import Optics
from nerfkiln.datasets.readers.finder import Finder
from nerfkiln.datasets.readers.listing import Entry, Listing
from nerfkiln.datasets.readers.values import file_name, flag, number, positive, rigid, vector

_MOST_STOPS = 64  # of exposure; twice what Blender allows, and still finite in a float32
_BRIGHTEST_DISPLAY_VALUE = 1e4  # they lie in 0-1, so only damage comes near this


def read_capture_block(document: dict[str, Any], listing: Listing, finder: Finder) -> None:
    """Add to `listing` what only Blender knew: colour management, bounds, and mirrors and glass."""
    path = listing.path
    block = _block(document, "nerfkiln", path)
    if block is None:
        return
    exposure = number(block.get("exposure") or 0, "exposure", path)
    if abs(exposure) > _MOST_STOPS:
        raise KilnError(f"{path}: an exposure of {exposure:g} stops is impossible. Correct it.")
    listing.encoding = Encoding(True, exposure, _read_view_table(block, path, finder))
    listing.depth_is_exact = flag(block.get("depth_is_exact"))
    if block.get("optics") is not None:
        _read_optics(block["optics"], listing, finder)
    if block.get("bounds") is not None:
        listing.bounds = vector(block["bounds"], (6,), "bounds", path).reshape(2, 3)
        sides = listing.bounds[1] - listing.bounds[0]
        if sides.min() < 0 or sides.max() == 0:
            raise KilnError(f"{path}: bounds should be the lowest corner, then the highest. Correct or remove them.")


def read_export_transform(document: dict[str, Any], path: Path) -> ExportTransform | None:
    block = _block(document, "nerfkiln_export", path)
    if block is None:
        return None
    centre = vector(block.get("centre"), (3,), "the export's centre", path)
    return ExportTransform(centre, positive(block.get("scale"), "the export's scale", path))


def back_in_scene(entry: Entry, transform: ExportTransform) -> Entry:
    matrix = np.column_stack([entry.pose[:3, :3], transform.undo(entry.pose[:3, 3])])
    return replace(entry, pose=rigid(matrix, entry.where))


def _block(document: dict[str, Any], key: str, path: Path) -> dict[str, Any] | None:
    """The object under `key`, if there is one, and its version is one that we know."""
    block = document.get(key)
    if block is None:
        return None
    if not isinstance(block, dict):
        raise KilnError(f'{path}: "{key}" should be an object. Capture the dataset again.')
    if number(block.get("version"), f"the version of {key}", path) > FORMAT_VERSION:
        raise KilnError(f"{path} was written by a newer NeRF Kiln. Update NeRF Kiln to open it.")
    return block


def _read_optics(fields: Any, listing: Listing, finder: Finder) -> None:
    path = listing.path
    if not isinstance(fields, dict):
        raise KilnError(f'{path}: "optics" should be an object. Capture the dataset again.')
    names = [file_name(fields, key, path) for key in ("corners", "probe")]
    corners, listing.probe = finder.locate(names, [path.parent], [".npy", ".exr"])
    if corners is None or listing.probe is None:
        listing.warnings.append("The mirrors and glass are missing, and will be blurred. Copy the whole dataset.")
        return
    try:
        listing.optics = Optics.from_json(fields, read_array(corners))
    except ValueError as error:
        raise KilnError(f"{path}: {error}. Capture the dataset again.") from error


def _read_view_table(block: dict[str, Any], path: Path, finder: Finder) -> np.ndarray | None:
    name = file_name(block, "view_table", path)
    if name is None:
        return None
    (file,) = finder.locate([name], [path.parent], [".npy"])
    if file is None:
        raise KilnError(f"{path} needs {brief(name)}, which is missing. Copy the whole dataset, or capture it again.")
    table = read_array(file)
    size = len(table)
    if table.shape != (size, size, size, 3) or size < 2 or not (np.abs(table) < _BRIGHTEST_DISPLAY_VALUE).all():
        raise KilnError(f"{file} is not a view table. Capture the dataset again.")
    return table.astype(np.float32)
