"""Matrices and quaternions from files, checked and made rigid."""

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.limits import MAX_COORDINATE
from nerfkiln.datasets.readers.text import numbers

# Multiplied from the right, it turns a camera with Y down and Z forward into ours, and back.
FLIP_Y_AND_Z = np.diag([1.0, -1.0, -1.0, 1.0])

_MOST_SHEAR = 0.02  # rounding to two decimals stays below this


def parse_pose(value: object, name: str, where: str) -> np.ndarray:
    """A 4x4 or 3x4 matrix, in rows or flat."""
    matrix = numbers(value, (12, 16), name, where).reshape(-1, 4)
    if isinstance(value, list) and isinstance(value[0], list) and len(value[0]) == 3:
        matrix = matrix.reshape(4, 3).T  # four columns
    elif len(matrix) == 4 and not np.allclose(matrix[3, :3], 0, atol=1e-4):
        if np.abs(matrix[:3, 3]).max() > 1e-4:
            raise KilnError(f"{where}: the last row of {name} should be 0, 0, 0, 1. Export camera-to-world matrices.")
        matrix = matrix.T  # only a matrix listed by columns has its position in the last row
    return rigid(matrix[:3], where)


def rigid(matrix: np.ndarray, where: str) -> np.ndarray:
    """The (4, 4) pose of a (3, 4) matrix. A scaled camera sees what an unscaled one does, so scale is dropped."""
    if not (np.abs(matrix) <= MAX_COORDINATE).all():
        raise KilnError(f"{where}: the pose holds NaN or an infinite number. Remove the frame, or solve it again.")
    lengths = np.linalg.norm(matrix[:, :3], axis=0)
    axes = matrix[:, :3] / np.maximum(lengths, 1e-30)
    shear = np.abs(axes.T @ axes - np.eye(3)).max()
    if shear > _MOST_SHEAR:
        fault = "singular" if abs(np.linalg.det(axes)) < 1e-3 else "sheared: its axes are not at right angles"
        raise KilnError(f"{where}: the pose is {fault}. Remove the frame, or solve it again.")
    if shear > 1e-6:
        left, _, right = np.linalg.svd(axes)
        axes = left @ right
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = axes, matrix[:, 3]
    return pose


def quaternion_matrix(wxyz: np.ndarray, where: str) -> np.ndarray:
    """(3, 3) rotation of a Hamilton quaternion."""
    if not (np.abs(wxyz) <= MAX_COORDINATE).all() or np.linalg.norm(wxyz) < 1e-9:
        raise KilnError(f"{where}: the rotation is zero, NaN or infinite. Remove the frame, or solve it again.")
    w, x, y, z = wxyz / np.linalg.norm(wxyz)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross
