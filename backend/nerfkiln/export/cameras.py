"""The cameras that views are rendered from: a file's path, a turntable, a panorama, and the eyes of a stereo pair."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_json
from nerfkiln.core.geometry import survives, transform_points
from nerfkiln.core.view import View
from nerfkiln.datasets.codec import check_frame_count
from nerfkiln.datasets.readers import read_cameras
from nerfkiln.datasets.readers.values import flag, number
from nerfkiln.meshing.extent import NothingToExportError, find_extent, slopes_from
from nerfkiln.model import Model

DEFAULT_FPS = 24.0
_DEFAULT_SECONDS = 5.0  # of an instant-ngp path that states none
_CUBIC = 3  # the highest degree of its spline, and the default

_TURNTABLE_ELEVATION = np.radians(20)  # enough to show the top
_COVERED_PERCENTILES = (10, 90)  # of the training cameras' elevations; beyond them, few views have seen the model
_TURNTABLE_MARGIN = 1.08  # the picture's size over the subject's
_SCENERY_SLOPE = 0.45  # tangent of half the angle of view, where the scene cannot be framed as a whole
_OUTLINE_POINTS = 4000  # every frame projects them all; the margin covers what so few miss


@dataclass(frozen=True)
class CameraPath:
    cameras: list[Camera]  # one for each frame
    fps: float


def read_camera_path(path: Path, fallback_size: tuple[int, int], fps: float | None = None) -> CameraPath:
    """nerfstudio lists every frame, and instant-ngp the points of a spline. `fps` overrides the file's own rate."""
    cameras = read_cameras(path, fallback_size)
    document = read_json(path) if path.suffix.lower() == ".json" and path.is_file() else {}
    if "camera_path" in document:
        seconds = _seconds(document, "seconds", path)
        return CameraPath(cameras, fps or (len(cameras) / seconds if seconds else DEFAULT_FPS))
    fps = fps or DEFAULT_FPS
    if "path" not in document or "frames" in document or len(cameras) == 1:
        return CameraPath(cameras, fps)
    count = max(round(fps * (_seconds(document, "duration_seconds", path) or _DEFAULT_SECONDS)), 2)
    check_frame_count(count, path)
    degree = number(document.get("spline_order", _CUBIC), "spline_order", path)
    if degree not in range(_CUBIC + 1):
        raise KilnError(f"{path}: spline_order is {degree:g}, and must be 0, 1, 2 or 3. Correct it.")
    loop = flag(document.get("loop"))
    times = _keyframe_times(document["path"], loop, path)
    places = np.interp(np.linspace(0, times[-1], count, endpoint=not loop), times, np.arange(len(times)))
    return CameraPath([_on_spline(cameras, place, int(degree), loop) for place in places], fps)


def turntable_views(model: Model, frames: int, width: int, height: int, matrix: np.ndarray | None = None) -> list[View]:
    """One turn about Z from the front, at the training cameras' distance and within the heights that they covered.

    It frames what the model's regions leave, in the world to which `matrix` (4, 4) takes the model.
    """
    matrix = np.eye(4) if matrix is None else matrix
    view = replace(model.view(Camera(np.eye(4), width, height, 1, 1, width / 2, height / 2)), matrix=matrix)
    extent = find_extent(model, what="subject")
    cells = extent.corner + (np.argwhere(extent.occupied) + 0.5) * extent.cell_size
    kept = transform_points(matrix, cells[survives(cells, view.options.regions)])
    if not len(kept):
        raise NothingToExportError("subject")
    centre = (kept.min(0) + kept.max(0)) / 2
    offsets = transform_points(matrix, model.viewpoints) - centre
    distance = np.median(np.linalg.norm(offsets, axis=1))
    if any(region.keep for region in view.options.regions):  # Nothing is then in the way of stepping back.
        radius = _TURNTABLE_MARGIN * np.linalg.norm(kept - centre, axis=1).max()
        distance = max(distance, radius / np.sin(np.arctan(_SCENERY_SLOPE)))
    elevations = np.arctan2(offsets[:, 2], np.hypot(offsets[:, 0], offsets[:, 1]))
    elevation = np.clip(_TURNTABLE_ELEVATION, *np.percentile(elevations, _COVERED_PERCENTILES))
    turns = np.linspace(0, 2 * np.pi, frames, endpoint=False)
    around = np.stack([np.sin(turns), -np.cos(turns), np.full(frames, np.tan(elevation))], 1) * np.cos(elevation)
    poses = [look_at(centre + distance * direction, centre) for direction in around]

    # The longest lens that holds the whole outline in every frame.
    outline = np.vstack([kept[:: 1 + len(kept) // _OUTLINE_POINTS], kept[kept.argmin(0)], kept[kept.argmax(0)]])
    focal = np.inf
    for pose in poses:
        slopes, depth = slopes_from(pose, outline)
        fits = (np.array([width, height]) / 2 / _TURNTABLE_MARGIN / np.abs(slopes).max(0).clip(1e-6)).min()
        focal = min(focal, fits if depth.min() > 0 else 0)
    focal = max(focal, min(width, height) / 2 / _SCENERY_SLOPE)
    return [replace(view, camera=replace(view.camera, pose=pose, fx=focal, fy=focal)) for pose in poses]


def panorama_camera(camera: Camera, width: int, height: int) -> Camera:
    """All directions from where `camera` stands, with a level horizon and its heading in the middle."""
    ahead = -camera.pose[:3, 2]
    up = camera.pose[:3, 1]
    # One that looks straight down or up has no heading, and takes that of its picture's top or bottom.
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


def stereo_eye(camera: Camera, offset: float, convergence: float) -> Camera:
    """The camera moved `offset` to its right. Its axis stays parallel; the lens shifts to agree at `convergence`."""
    pose = camera.pose.copy()
    pose[:3, 3] += offset * pose[:3, 0]
    shift = camera.fx * offset / convergence if camera.projection == "perspective" else 0
    return replace(camera, pose=pose, cx=camera.cx + shift)


def _seconds(document: dict[str, Any], key: str, path: Path) -> float:
    """0 if the file does not say."""
    seconds = number(document.get(key) or 0, key, path)
    if seconds < 0:
        raise KilnError(f"{path}: {key} is {seconds:g}, and must be positive. Correct it.")
    return seconds


def _keyframe_times(keyframes: list[dict[str, Any]], loop: bool, path: Path) -> np.ndarray:
    """When the camera passes each keyframe. A timestamp is the end of the stretch that its keyframe begins."""
    times = np.array([0, *(number(frame.get("timestamp", 0), "timestamp", path) for frame in keyframes)])
    if (np.diff(times) <= 0).any():
        times = np.arange(len(times), dtype=float)
    return times if loop else times[:-1]


def _on_spline(keys: list[Camera], place: float, degree: int, loop: bool) -> Camera:
    """A uniform B-spline at `place`, counted in keyframes. Beyond its ends, an open one repeats them."""
    # Each keyframe's weight is centred on it, but for the quadratic's, which instant-ngp starts half a stretch late.
    knots = np.arange(degree + 2) - (degree + 1) / 2 + 0.5 * (degree == 2)
    near = int(place) + np.arange(-1, 3)
    weights = np.nan_to_num(BSpline.basis_element(knots, extrapolate=False)(place - near))
    weights /= weights.sum()
    chosen = [keys[index] for index in (near % len(keys) if loop else near.clip(0, len(keys) - 1))]
    poses = np.array([key.pose for key in chosen])
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_matrix(poses[:, :3, :3]).mean(weights).as_matrix()
    pose[:3, 3] = weights @ poses[:, :3, 3]
    half_height = keys[0].height / 2
    focal = float(half_height / np.tan(weights @ [np.arctan(half_height / key.fy) for key in chosen]))
    return replace(keys[0], pose=pose, fx=focal, fy=focal)
