"""Cameras made for a model or from another camera: turntables, panoramas and the two eyes of a stereo pair."""

from dataclasses import replace

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.meshing.extent import find_extent
from nerfkiln.model import Model

_ELEVATION = np.radians(20)
_MARGIN = 1.08
_SCENERY_SLOPE = 0.45  # tangent of half the angle of view, where the scene cannot be framed as a whole


def turntable(model: Model, frames: int, width: int, height: int) -> list[Camera]:
    """One turn about Z from the front, at the training cameras' distance and within the heights that they covered."""
    extent = find_extent(model, what="subject")
    offsets = model.viewpoints - extent.centre
    distances = np.linalg.norm(offsets, axis=1)
    elevations = np.arctan2(offsets[:, 2], np.hypot(offsets[:, 0], offsets[:, 1]))
    elevation = np.clip(_ELEVATION, *np.percentile(elevations, [10, 90]))
    turns = np.linspace(0, 2 * np.pi, frames, endpoint=False)
    around = np.stack([np.sin(turns), -np.cos(turns), np.full(frames, np.tan(elevation))], 1) * np.cos(elevation)
    poses = [look_at(extent.centre + np.median(distances) * direction, extent.centre) for direction in around]

    outline, focal = extent.outline()[::8], np.inf
    for pose in poses:
        slopes, depth = Camera(pose, 1, 1, 1, 1, 0, 0).project(outline)
        fits = (np.array([width, height]) / 2 / _MARGIN / np.abs(slopes).max(0).clip(1e-6)).min()
        focal = min(focal, fits if depth.min() > 0 else 0)
    focal = max(focal, min(width, height) / 2 / _SCENERY_SLOPE)
    return [Camera(pose, width, height, focal, focal, width / 2, height / 2) for pose in poses]


def panorama(camera: Camera, width: int, height: int) -> Camera:
    """All directions from where `camera` stands, with a level horizon and its heading in the middle."""
    ahead, up = -camera.pose[:3, 2], camera.pose[:3, 1]
    heading = (ahead if abs(ahead[2]) < 0.999 else -np.sign(ahead[2]) * up) * [1, 1, 0]
    pose = look_at(camera.position, camera.position + heading)
    fx, fy = width / (2 * np.pi), height / np.pi
    return Camera(pose, width, height, fx, fy, width / 2, height / 2, "equirectangular", time=camera.time)


def at_size(camera: Camera, width: int, height: int) -> Camera:
    """Another image size. A new shape keeps the view's height and shows more or less at the sides, unstretched."""
    if camera.projection == "equirectangular":
        return camera.resized(width, height)
    zoom = height / camera.height
    cx = width / 2 + (camera.cx - camera.width / 2) * zoom
    return replace(
        camera, width=width, height=height, fx=camera.fx * zoom, fy=camera.fy * zoom, cx=cx, cy=camera.cy * zoom
    )


def eye(camera: Camera, offset: float, convergence: float) -> Camera:
    """The camera moved `offset` to its right. Its axis stays parallel; the lens shifts to agree at `convergence`."""
    pose = camera.pose.copy()
    pose[:3, 3] += offset * pose[:3, 0]
    shift = camera.fx * offset / convergence if camera.projection == "perspective" else 0
    return replace(camera, pose=pose, cx=camera.cx + shift)
