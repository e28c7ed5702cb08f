"""Numbers, switches and poses from other tools' files. `where` names the file and the frame, for messages."""

import math
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.validation import brief
from nerfkiln.datasets.codec import MAX_COORDINATE
from nerfkiln.datasets.dataset import FORMAT_VERSION, ExportTransform

_MOST_SHEAR = 0.02  # the cosine between two axes; rounding a rotation to two decimals stays below this
_FLOAT32_SHEAR = 1e-6  # what single precision leaves, which is not worth changing a file's numbers for
_SINGULAR_VOLUME = 1e-3  # of the unit axes; it only chooses the message
_NEARLY_ZERO = 1e-4  # in a matrix's last row, which inverting in single precision leaves a little off


def number(value: object, name: str, where: object) -> float:
    """A finite number, which may be written as a string."""
    try:
        parsed = float(value) if isinstance(value, int | float | str) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        parsed = math.nan
    if not math.isfinite(parsed):
        raise KilnError(f"{where}: {name} is {brief(value)}, which is not a finite number. Correct it.")
    if abs(parsed) > MAX_COORDINATE:
        raise KilnError(f"{where}: {name} is {parsed:g}, beyond the limit of {MAX_COORDINATE:g}. Correct it.")
    return parsed


def positive(value: object, name: str, where: object) -> float:
    """A number that is safe to divide by."""
    parsed = number(value, name, where)
    if parsed < 1 / MAX_COORDINATE:
        raise KilnError(f"{where}: {name} is {parsed:g}, and must be positive. Correct it.")
    return parsed


def vector(value: object, counts: tuple[int, ...], name: str, where: object) -> np.ndarray:
    """A flat array of one of the lengths `counts`, from a list or from equally long rows."""
    items = value if isinstance(value, list) else []
    if items and all(isinstance(row, list) and len(row) == len(items[0]) for row in items):
        items = [item for row in items for item in row]
    if len(items) not in counts:
        expected = " or ".join(map(str, counts))
        raise KilnError(f"{where}: {name} should hold {expected} numbers, but is {brief(value)}. Correct it.")
    return np.array([number(item, f"a value in {name}", where) for item in items])


def flag(value: object) -> bool:
    return value.strip().lower() in ("true", "1", "yes") if isinstance(value, str) else bool(value)


def file_name(fields: dict[str, object], key: str, where: object) -> str | None:
    value = fields.get(key)
    if value is not None and not isinstance(value, str):
        raise KilnError(f"{where}: {key} is {brief(value)}, which is not a file name. Put it in quotes.")
    return value or None


def own_block(document: dict[str, Any], key: str, where: object) -> dict[str, Any] | None:
    """What NeRF Kiln added to a JSON file under `key`, if anything, provided that we know its version."""
    block = document.get(key)
    if block is not None and not isinstance(block, dict):
        raise KilnError(f'{where}: "{key}" should be an object. Capture the dataset again.')
    if block is not None and number(block.get("version"), f"the version of {key}", where) > FORMAT_VERSION:
        raise KilnError(f"{where} was written by a newer NeRF Kiln. Update NeRF Kiln to open it.")
    return block


def export_transform(document: dict[str, Any], where: object) -> ExportTransform | None:
    if block := own_block(document, "nerfkiln_export", where):
        centre = vector(block.get("centre"), (3,), "the export's centre", where)
        return ExportTransform(centre, positive(block.get("scale"), "the export's scale", where))
    return None


def parse_pose(value: object, name: str, where: str) -> np.ndarray:
    """The (4, 4) pose of a 4x4 or 3x4 matrix, in rows, in columns or flat."""
    matrix = vector(value, (12, 16), name, where).reshape(-1, 4)
    if isinstance(value, list) and isinstance(value[0], list) and len(value[0]) == 3:
        matrix = matrix.reshape(4, 3).T  # four columns
    elif len(matrix) == 4 and np.abs(matrix[3, :3]).max() > _NEARLY_ZERO:
        if np.abs(matrix[:3, 3]).max() > _NEARLY_ZERO:
            raise KilnError(f"{where}: the last row of {name} should be 0, 0, 0, 1. Export camera-to-world matrices.")
        matrix = matrix.T  # only a matrix listed by columns has its position in the last row
    return rigid(matrix[:3], where)


def rigid(matrix: np.ndarray, where: str) -> np.ndarray:
    """The (4, 4) pose of a (3, 4) matrix. A scaled camera sees what an unscaled one does, so scale is dropped."""
    if not (np.abs(matrix) <= MAX_COORDINATE).all():
        raise KilnError(f"{where}: the pose holds NaN or an infinite number. Remove the frame, or solve it again.")
    axes = matrix[:, :3] / np.maximum(np.linalg.norm(matrix[:, :3], axis=0), 1e-30)
    shear = np.abs(axes.T @ axes - np.eye(3)).max()
    if shear > _MOST_SHEAR:
        is_singular = abs(np.linalg.det(axes)) < _SINGULAR_VOLUME
        fault = "singular" if is_singular else "sheared: its axes are not at right angles"
        raise KilnError(f"{where}: the pose is {fault}. Remove the frame, or solve it again.")
    if shear > _FLOAT32_SHEAR:  # take the nearest axes that are at right angles
        left, _, right = np.linalg.svd(axes)
        axes = left @ right
    pose = np.eye(4)
    pose[:3, :3] = axes
    pose[:3, 3] = matrix[:, 3]
    return pose


def opencv_pose(rotation: np.ndarray, position: np.ndarray, where: str) -> np.ndarray:
    """The (4, 4) pose of a camera whose (3, 3) axes have Y down and Z forward."""
    return rigid(np.column_stack([rotation * (1, -1, -1), position]), where)


def quaternion_matrix(wxyz: np.ndarray, where: str) -> np.ndarray:
    """(3, 3) rotation of a Hamilton quaternion."""
    if not (np.abs(wxyz) <= MAX_COORDINATE).all() or np.linalg.norm(wxyz) < 1e-9:
        raise KilnError(f"{where}: the rotation is zero, NaN or infinite. Remove the frame, or solve it again.")
    w, x, y, z = wxyz / np.linalg.norm(wxyz)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross
