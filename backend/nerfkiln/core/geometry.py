"""Small geometry on sets of points and cameras, in the scene's own coordinates."""

from collections.abc import Sequence

import numpy as np

from nerfkiln.core.cameras import Camera

# The least eigenvalue of the mean projection across the cameras' axes. Below it they are within about 6 degrees of
# parallel, and where they meet is mostly noise.
_LEAST_CONVERGENCE = 0.01


def box_corners(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(8, 3)"""
    return np.where(list(np.ndindex(2, 2, 2)), high, low)


def transform_points(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., 3) points through a (4, 4) affine transform."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def normalised(vectors: np.ndarray) -> np.ndarray:
    """(..., 3) at unit length. A vector of no length stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-20)


def focus(cameras: Sequence[Camera]) -> tuple[np.ndarray, float] | None:
    """The point that the cameras look at and their median distance from it, if their axes do meet ahead of them."""
    positions = np.array([camera.position for camera in cameras])
    backs = np.array([camera.pose[:3, 2] for camera in cameras])
    across = np.eye(3) - backs[:, :, None] * backs[:, None, :]
    if np.linalg.eigvalsh(across.mean(0))[0] < _LEAST_CONVERGENCE:
        return None
    point = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, positions))
    distance = float(np.median(np.linalg.norm(positions - point, axis=1)))
    is_ahead = np.median(((positions - point) * backs).sum(1)) > 0.5 * distance > 0
    return (point, distance) if is_ahead else None


def farthest_points(points: np.ndarray, count: int) -> list[int]:
    """Farthest-point sampling: the rows of up to `count` distinct (n, d) points, each far from those before it."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if gaps.max() == 0:
            break
        chosen.append(int(gaps.argmax()))
    return chosen
