"""A viewport as a camera."""

import numpy as np

from nerfkiln.core.cameras import Camera

_FARTHEST = 1e9


def from_matrices(view: np.ndarray, window: np.ndarray, width: int, height: int) -> tuple[Camera, float, float]:
    """The camera, and its near and far depths, of OpenGL's (4, 4) view and projection matrices."""
    pose = np.linalg.inv(view)
    fx, fy = window[0, 0] * width / 2, window[1, 1] * height / 2
    slope, offset = window[2, 2:]
    if window[3, 3]:
        cx, cy = width / 2 * (1 + window[0, 3]), height / 2 * (1 - window[1, 3])
        return Camera(pose, width, height, fx, fy, cx, cy, "orthographic"), (offset + 1) / slope, (offset - 1) / slope
    cx, cy = width / 2 * (1 - window[0, 2]), height / 2 * (1 + window[1, 2])
    # In float32, a far plane a million times the near one rounds to infinity.
    far = min(offset / (slope + 1), _FARTHEST) if slope < -1 else _FARTHEST
    return Camera(pose, width, height, fx, fy, cx, cy), offset / (slope - 1), far
