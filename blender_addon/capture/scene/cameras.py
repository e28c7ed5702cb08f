"""Blender's cameras as exact `Camera`s, and back."""

import math
from typing import Any

import numpy as np
from mathutils import Matrix

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

_SENSOR_MM = 36.0  # Blender's default


def read_camera(source: Any, render: Any) -> Camera:
    """The evaluated camera object `source`, at the size and pixel aspect of the render settings."""
    lens = source.data
    width = render.resolution_x * render.resolution_percentage // 100
    height = render.resolution_y * render.resolution_percentage // 100
    pose = rigid(np.array(source.matrix_world), source.name)
    if lens.type == "PANO" and lens.panorama_type == "EQUIRECTANGULAR":
        fx = width / (lens.longitude_max - lens.longitude_min)
        fy = height / (lens.latitude_max - lens.latitude_min)
        cx = -lens.longitude_min * fx - lens.shift_x * width
        cy = lens.latitude_max * fy + lens.shift_y * height
        return Camera(pose, width, height, fx, fy, cx, cy, "equirectangular")
    if lens.type not in ("PERSP", "ORTHO"):
        setting = "panorama_type" if lens.type == "PANO" else "type"
        kind = lens.bl_rna.properties[setting].enum_items[getattr(lens, setting)].name
        raise KilnError(
            f'The camera "{source.name}" is of the kind "{kind}", which cannot be captured. '
            "Make it Perspective, Orthographic or Equirectangular."
        )
    aspect = render.pixel_aspect_y / render.pixel_aspect_x
    wide = lens.sensor_fit == "HORIZONTAL" or (lens.sensor_fit == "AUTO" and width >= height * aspect)
    span = width if wide else height * aspect  # the fitted side, in pixel widths
    cx = width / 2 - lens.shift_x * span
    cy = height / 2 + lens.shift_y * span / aspect
    if lens.type == "ORTHO":
        fx = span / lens.ortho_scale
        return Camera(pose, width, height, fx, fx / aspect, cx, cy, "orthographic")
    # Auto fit takes the sensor's width even for a portrait frame.
    fx = span * lens.lens / (lens.sensor_height if lens.sensor_fit == "VERTICAL" else lens.sensor_width)
    return Camera(pose, width, height, fx, fx / aspect, cx, cy)


def aim_camera(camera: Camera, target: Any) -> None:
    """Give the camera object `target` the pose and lens of `camera`."""
    lens = target.data
    aspect = camera.fx / camera.fy
    target.matrix_world = Matrix(camera.pose.tolist())
    lens.shift_x = 0.5 - camera.cx / camera.width
    if camera.projection == "equirectangular":
        lens.type = "PANO"
        lens.panorama_type = "EQUIRECTANGULAR"
        lens.shift_y = camera.cy / camera.height - 0.5
        lens.longitude_max = camera.width / 2 / camera.fx
        lens.latitude_max = camera.height / 2 / camera.fy
        lens.longitude_min, lens.latitude_min = -lens.longitude_max, -lens.latitude_max
    else:
        lens.sensor_fit = "HORIZONTAL"
        lens.shift_y = (camera.cy - camera.height / 2) * aspect / camera.width
        if camera.projection == "orthographic":
            lens.type = "ORTHO"
            lens.ortho_scale = camera.width / camera.fx
        else:
            lens.type = "PERSP"
            # Blender's shortest lens is 1 mm, so a very wide view takes a larger sensor.
            lens.sensor_width = max(_SENSOR_MM, 2 * camera.width / camera.fx)
            lens.lens = lens.sensor_width * camera.fx / camera.width


def apply_camera(camera: Camera, target: Any, render: Any) -> None:
    """Make the camera object `target` and the render settings see exactly what `camera` does."""
    aim_camera(camera, target)
    aspect = 1.0 if camera.projection == "equirectangular" else camera.fx / camera.fy
    frame = {
        "resolution_x": camera.width,
        "resolution_y": camera.height,
        "resolution_percentage": 100,
        "pixel_aspect_x": max(1.0, 1 / aspect),
        "pixel_aspect_y": max(1.0, aspect),
    }
    for name, value in frame.items():
        if not math.isclose(getattr(render, name), value, rel_tol=1e-7):  # any write makes the engine sync again
            setattr(render, name, value)


def rigid(matrix: np.ndarray, name: str) -> np.ndarray:
    """(4, 4) `matrix` without its scale, shear or mirroring. The line of sight stays."""
    back = matrix[:3, 2].astype(float)
    right = np.cross(matrix[:3, 1], back)
    if not np.linalg.norm(right) > 0:
        raise KilnError(f'The camera "{name}" is scaled to zero, so it looks nowhere. Give it a scale.')
    back, right = back / np.linalg.norm(back), right / np.linalg.norm(right)
    pose = np.eye(4)
    pose[:3] = np.stack([right, np.cross(back, right), back, matrix[:3, 3]], 1)
    return pose
