"""Camera objects for the backend's cameras."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.formats.cameras import Camera

from .placing import new_object

_SENSOR = 36.0
_LENS_PROPERTIES = ("lens", "ortho_scale", "shift_x", "shift_y")


def new_camera(name: str, camera: Camera, reach: float) -> Any:
    """An unlinked camera whose width of view is `camera`'s. `reach` is about how far away its subject is.

    A Blender camera has neither lens distortion nor a pixel aspect of its own, so those are lost.
    """
    data: Any = bpy.data.cameras.new(name)
    data.sensor_fit, data.sensor_width = "HORIZONTAL", _SENSOR
    data.display_size, data.clip_start, data.clip_end = reach / 12, reach / 200, reach * 200
    obj = new_object(name, data)
    _aim(obj, camera)
    return obj


def new_moving_camera(name: str, cameras: Sequence[Camera], reach: float, first_frame: int) -> Any:
    """An unlinked camera with a keyframe for each of `cameras`."""
    obj = new_camera(name, cameras[0], reach)
    obj.rotation_mode = "QUATERNION"
    zooms = len({(camera.fx, camera.cx, camera.cy) for camera in cameras}) > 1
    for frame, camera in enumerate(cameras, first_frame):
        before = obj.rotation_quaternion.copy()
        _aim(obj, camera)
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


def _aim(obj: Any, camera: Camera) -> None:
    obj.matrix_world = Matrix(camera.pose.tolist())
    data, width = obj.data, camera.width
    if camera.projection == "equirectangular":
        data.type, data.panorama_type = "PANO", "EQUIRECTANGULAR"
        data.longitude_min, data.longitude_max = -camera.cx / camera.fx, (width - camera.cx) / camera.fx
        data.latitude_min, data.latitude_max = (camera.cy - camera.height) / camera.fy, camera.cy / camera.fy
        return
    if camera.projection == "orthographic":
        data.type, data.ortho_scale = "ORTHO", width / camera.fx
    else:
        data.lens = camera.fx * _SENSOR / width
    data.shift_x = (width / 2 - camera.cx) / width
    data.shift_y = (camera.cy - camera.height / 2) / width * camera.fx / camera.fy
