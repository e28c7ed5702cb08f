"""Between the backend's cameras, and Blender's camera objects and viewports."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from ..capture.scene.cameras import aim_camera, read_camera
from .placing import new_object, view_layer

COLLECTION = "NeRF Cameras"
FARTHEST = 1e9  # stands for a clipping depth without end

_DRAWN_SIZE = 1 / 12  # of a camera's distance from its subject, so that a rig of them hides neither it nor each other
_CLIP_RANGE = 200  # it sees from this many times nearer than its subject to as many times farther
_LENS_PROPERTIES = ("lens", "sensor_width", "ortho_scale", "shift_x", "shift_y")


def new_camera(name: str, camera: Camera, reach: float) -> Any:
    """An unlinked camera whose width of view is `camera`'s. `reach` is about how far away its subject is.

    A Blender camera has neither lens distortion nor a pixel aspect of its own, so those are lost.
    """
    data: Any = bpy.data.cameras.new(name)
    data.display_size = reach * _DRAWN_SIZE
    data.clip_start = reach / _CLIP_RANGE
    data.clip_end = reach * _CLIP_RANGE
    obj = new_object(name, data)
    aim_camera(camera, obj)
    return obj


def new_moving_camera(name: str, cameras: Sequence[Camera], reach: float, first_frame: int) -> Any:
    """An unlinked camera with a keyframe for each of `cameras`."""
    obj = new_camera(name, cameras[0], reach)
    obj.rotation_mode = "QUATERNION"
    zooms = len({(camera.fx, camera.cx, camera.cy) for camera in cameras}) > 1
    for frame, camera in enumerate(cameras, first_frame):
        before = obj.rotation_quaternion.copy()
        aim_camera(camera, obj)
        obj.rotation_quaternion.make_compatible(before)
        obj.keyframe_insert("location", frame=frame)
        obj.keyframe_insert("rotation_quaternion", frame=frame)
        for setting in _LENS_PROPERTIES if zooms else ():
            obj.data.keyframe_insert(setting, frame=frame)
    return obj


def typical_reach(cameras: Sequence[Camera]) -> float:
    """About how far the cameras stand from what they show, judged by how far they stand from each other."""
    positions = np.array([camera.position for camera in cameras])
    return float(np.linalg.norm(positions - positions.mean(0), axis=1).mean()) or 1.0


def evaluated(scene: Any, obj: Any) -> Camera:
    """A camera object with its constraints and drivers applied, at the scene's render size."""
    layer = view_layer(scene)
    layer.update()
    return read_camera(obj.evaluated_get(layer.depsgraph), scene.render)


def scene_camera(scene: Any) -> Camera:
    if scene.camera is None or scene.camera.type != "CAMERA":
        raise KilnError("The scene has no camera. Add one, or make one the scene's camera.")
    return evaluated(scene, scene.camera)


def editable_in(scene: Any) -> list[tuple[Any, Camera]]:
    """The camera objects that could take a background, each with what it sees."""
    found = []
    for obj in scene.objects:
        if obj.type == "CAMERA" and obj.data.is_editable:
            with contextlib.suppress(KilnError):  # a kind that we cannot render is none that we will look for
                found.append((obj, evaluated(scene, obj)))
    return found


def find(present: list[tuple[Any, Camera]], view: Camera) -> Any | None:
    """The camera object that stands and sees as `view` does, to Blender's single precision, if there is one."""
    for obj, camera in present:
        same_lens = math.isclose(camera.fx / camera.width, view.fx / view.width, rel_tol=1e-4)
        same_pose = np.allclose(camera.pose, view.pose, rtol=1e-6, atol=1e-5)
        if camera.projection == view.projection and same_lens and same_pose:
            return obj
    return None


def of_viewport(region: Any) -> tuple[Camera, float, float]:
    view = np.array(region.data.view_matrix)
    return from_matrices(view, np.array(region.data.window_matrix), region.width, region.height)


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
    far = min(offset / (slope + 1), FARTHEST) if slope < -1 else FARTHEST
    return Camera(pose, width, height, fx, fy, cx, cy), offset / (slope - 1), far
