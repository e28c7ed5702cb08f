"""Camera objects for the backend's cameras."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera

from ..capture.intrinsics import aim_camera
from .placing import new_object

_LENS_PROPERTIES = ("lens", "sensor_width", "ortho_scale", "shift_x", "shift_y")


def new_camera(name: str, camera: Camera, reach: float) -> Any:
    """An unlinked camera whose width of view is `camera`'s. `reach` is about how far away its subject is.

    A Blender camera has neither lens distortion nor a pixel aspect of its own, so those are lost.
    """
    data: Any = bpy.data.cameras.new(name)
    data.display_size, data.clip_start, data.clip_end = reach / 12, reach / 200, reach * 200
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
