"""A file of cameras as the frames of a film. nerfstudio lists every frame, and instant-ngp the points of a spline."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_json
from nerfkiln.datasets.limits import check_frame_count
from nerfkiln.datasets.readers import read_cameras
from nerfkiln.datasets.readers.values import flag, number

USUAL_FPS = 24.0
_USUAL_SECONDS = 5.0
_CUBIC = 3


@dataclass(frozen=True)
class Flight:
    cameras: list[Camera]
    fps: float = USUAL_FPS


def read_flight(path: Path, fallback_size: tuple[int, int], fps: float | None = None) -> Flight:
    """`fps` overrides the file's own rate."""
    cameras = read_cameras(path, fallback_size)
    document = read_json(path) if path.suffix.lower() == ".json" and path.is_file() else {}
    if "camera_path" in document:
        seconds = _seconds(document, "seconds", path)
        return Flight(cameras, fps or (len(cameras) / seconds if seconds else USUAL_FPS))
    fps = fps or USUAL_FPS
    if "path" not in document or "frames" in document or len(cameras) == 1:
        return Flight(cameras, fps)
    count = max(round(fps * (_seconds(document, "duration_seconds", path) or _USUAL_SECONDS)), 2)
    check_frame_count(count, path)
    degree = number(document.get("spline_order", _CUBIC), "spline_order", path)
    if degree not in range(_CUBIC + 1):
        raise KilnError(f"{path}: spline_order is {degree:g}, and must be 0, 1, 2 or 3. Correct it.")
    loop = flag(document.get("loop"))
    times = _keyframe_times(document["path"], loop, path)
    places = np.interp(np.linspace(0, times[-1], count, endpoint=not loop), times, np.arange(len(times)))
    return Flight([_on_spline(cameras, place, int(degree), loop) for place in places], fps)


def _seconds(document: dict[str, Any], key: str, path: Path) -> float:
    """0 if the file does not say."""
    seconds = number(document.get(key) or 0, key, path)
    if seconds < 0:
        raise KilnError(f"{path}: {key} is {seconds:g}, and must be positive. Correct it.")
    return seconds


def _keyframe_times(keyframes: list[dict[str, Any]], loop: bool, path: Path) -> np.ndarray:
    """When the flight passes each keyframe. A timestamp is the end of the stretch that its keyframe begins."""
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
