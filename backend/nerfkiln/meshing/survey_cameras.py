"""Cameras that look a model over. They stand where training cameras stood, since only there is it known to be right."""

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.meshing.extent import Extent

_WIDEST = 1.2  # tangent of the largest half-angle that one picture may span
_MARGIN_PIXELS = 3
_MEAN_AREA = 0.7  # of a picture, in squares of the longest side
_FEWEST_VIEWPOINTS = 28
_CUBE_FACES = np.concatenate([np.eye(3), -np.eye(3)])


def survey_cameras(viewpoints: np.ndarray, extent: Extent, count: int, pixel_size: float) -> list[Camera]:
    """Pinhole cameras at up to `count` viewpoints, whose pixels are about `pixel_size` wide at the model.

    A bulky subject fills its pictures, and gets fewer: they would only show the same surface again.
    """
    outline, budget = extent.outline(), _MEAN_AREA * count * (extent.longest / pixel_size) ** 2
    cameras: list[Camera] = []
    for index, eye in enumerate(spread(viewpoints, count)):
        if index >= _FEWEST_VIEWPOINTS and sum(camera.width * camera.height for camera in cameras) > budget:
            break
        framed = _framing(eye, extent.centre, outline, pixel_size)
        cameras += [framed] if framed else _all_around(eye, extent, outline, pixel_size)
    return cameras


def spread(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` distinct points, each as far as can be from those before it."""
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if gaps.max() == 0:
            break
        chosen.append(int(gaps.argmax()))
    return np.asarray(points, float)[chosen]


def _framing(eye: np.ndarray, centre: np.ndarray, outline: np.ndarray, pixel_size: float) -> Camera | None:
    """One picture that just holds the outline, if the eye is far enough for that."""
    distance = float(np.linalg.norm(eye - centre))
    if distance < pixel_size:
        return None
    pose = look_at(eye, centre)
    slopes, depth = Camera(pose, 1, 1, 1, 1, 0, 0).project(outline)
    if depth.min() <= 0 or np.abs(slopes).max() > _WIDEST:
        return None
    return _window(pose, distance / pixel_size, slopes.min(0), slopes.max(0))


def _all_around(eye: np.ndarray, extent: Extent, outline: np.ndarray, pixel_size: float) -> list[Camera]:
    """Those faces of a cube map that show anything. What is near is seen large, so they can be coarse."""
    focal = 0.35 * extent.longest / pixel_size
    cameras = []
    for direction in _CUBE_FACES:
        pose = look_at(eye, eye + direction)
        slopes, depth = Camera(pose, 1, 1, 1, 1, 0, 0).project(outline)
        if ((depth > 0) & (np.abs(slopes).max(1) < 1)).any():
            cameras.append(_window(pose, focal, -np.ones(2), np.ones(2)))
    return cameras


def _window(pose: np.ndarray, focal: float, low: np.ndarray, high: np.ndarray) -> Camera:
    width, height = np.ceil((high - low) * focal).astype(int) + 2 * _MARGIN_PIXELS
    cx, cy = _MARGIN_PIXELS - low * focal
    return Camera(pose, int(width), int(height), focal, focal, float(cx), float(cy))
