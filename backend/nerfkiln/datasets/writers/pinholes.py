"""Plain cameras for tools that know no principal point or distortion. Each sees a part of what its original saw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera

_TOLERANCE = 1e-3  # pixels


def centred(camera: Camera) -> Camera:
    """The camera itself, if it is a centred pinhole already. Else one that turns to face the middle of its picture."""
    if _is_centred(camera):
        return camera
    return _widest(camera, camera.width, camera.height, camera.fy / camera.fx)


def uniform(cameras: Sequence[Camera]) -> list[Camera]:
    """Centred cameras with square pixels, all of one size and focal length."""
    first = cameras[0]
    if all(
        _is_centred(camera)
        and (camera.width, camera.height) == (first.width, first.height)
        and np.allclose((camera.fx, camera.fy), first.fx, rtol=1e-6)
        for camera in cameras
    ):
        return list(cameras)
    widest = [_widest(camera, first.width, first.height, 1.0) for camera in cameras]
    focal = max(camera.fx for camera in widest)
    return [replace(camera, fx=focal, fy=focal) for camera in widest]


def _is_centred(camera: Camera) -> bool:
    offset = max(abs(camera.cx - camera.width / 2), abs(camera.cy - camera.height / 2))
    return camera.projection == "perspective" and camera.distortion == NO_DISTORTION and offset < _TOLERANCE


def _widest(camera: Camera, width: int, height: int, stretch: float) -> Camera:
    """The widest centred pinhole, with fy = `stretch` * fx, whose every pixel `camera` saw."""
    size = np.array([camera.width, camera.height])
    back = -camera.rays(size / 2)[1]
    right = np.cross(camera.pose[:3, 1], back)
    right /= np.linalg.norm(right)
    pose = camera.pose.copy()
    pose[:3, :3] = np.stack([right, np.cross(back, right), back], 1)
    # Whatever lies inside the old picture's border was seen, so the border's nearest point sets the limit.
    along, ends = np.linspace(0, 1, 257), (0.0, 1.0)
    border = np.array([place for a in along for end in ends for place in ((a, end), (end, a))]) * size
    local = camera.rays(border)[1] @ pose[:3, :3]
    slopes = np.abs(local[:, :2]) / np.maximum(-local[:, 2:], 1e-6)
    focal = max(1 / (slopes * (2 / width, 2 * stretch / height)).max(1).min(), max(width, height) / 4)
    return Camera(pose, width, height, focal, focal * stretch, width / 2, height / 2, time=camera.time)
