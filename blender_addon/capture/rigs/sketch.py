"""A quick likeness of the rig for the viewport, made in the artist's own Blender without changing anything."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import transform_points

from ..options import CaptureOptions
from ..scene.objects import nothing_to_capture, owner_of, picked_names
from ..scene.shapes import extremes, positions_of
from .plan import Shot, plan_capture

_UNSKETCHED_RIGS = ("ROOM", "ANIMATION")  # they need ray casts or changes of frame, which are the worker's to do
_BOXED_TYPES = ("CURVES", "POINTCLOUD", "VOLUME", "GREASEPENCIL")
_BUDGET_SECONDS = 0.08  # on Blender's main thread, where a tenth of a second is felt as a stall
_MOST_VERTICES = 20_000  # of one mesh; a denser one is thinned

_CAMERA_SIZE = 0.035  # of the rig's diagonal: a hundred cameras on a sphere do not touch
_LONE_RIG_SIZE = 5.0  # scene units, for cameras that all stand in one place
_PYRAMID_DEPTH = 0.7  # of its width, for lenses whose rays make no pyramid of their own
_OUTLINE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.3)])  # a frame's corners, and a peak that shows its top
_EDGES = [5, 0, 5, 1, 5, 2, 5, 3, 0, 1, 1, 2, 2, 3, 3, 0, 0, 4, 4, 1]  # pairs of those, with 5 for the camera itself


def rough_hull(depsgraph: Any, options: CaptureOptions) -> np.ndarray:
    """(n, 3) points that about span the subject. In a huge scene, from as much of it as the budget allows: vertices
    during its first half, and bounding boxes during its second."""
    picked = picked_names(depsgraph.scene, options)
    parts: list[np.ndarray] = []
    started = time.perf_counter()
    for instance in depsgraph.object_instances:
        spent = time.perf_counter() - started
        if spent > _BUDGET_SECONDS and parts:
            break
        owner = owner_of(instance)
        if owner.name not in picked or owner.hide_render or not instance.show_self:
            continue
        item = instance.object
        is_surface = item.type == "MESH" and len(item.data.polygons) > 0
        if is_surface and spent < _BUDGET_SECONDS / 2:
            points = positions_of(item.data)
            parts.append(
                transform_points(np.array(instance.matrix_world), points[:: 1 + len(points) // _MOST_VERTICES])
            )
        elif is_surface or item.type in _BOXED_TYPES:
            parts.append(transform_points(np.array(instance.matrix_world), np.array(item.bound_box)))
    if not parts or not np.ptp(hull := extremes(np.concatenate(parts)), axis=0).max() > 0:
        raise nothing_to_capture(options)
    return hull


def sketch_shots(depsgraph: Any, options: CaptureOptions, hull: np.ndarray) -> list[Shot]:
    if any(rig.kind in _UNSKETCHED_RIGS for rig in options.rigs):
        return []
    return plan_capture(depsgraph.scene, depsgraph, options, hull, None).shots


def wireframes(cameras: Sequence[Camera]) -> np.ndarray:
    """(cameras, 20, 3) ends of lines: a pyramid for each."""
    size = _CAMERA_SIZE * (np.linalg.norm(np.ptp([camera.position for camera in cameras], axis=0)) or _LONE_RIG_SIZE)
    plain_pyramid = size * np.c_[(_OUTLINE - 0.5) * (1, -1), np.full(len(_OUTLINE), -_PYRAMID_DEPTH)]
    frames = []
    for camera in cameras:
        if camera.projection == "perspective":
            tips = camera.position + size * camera.rays(_OUTLINE * (camera.width, camera.height))[1]
        else:
            tips = transform_points(camera.pose, plain_pyramid)
        frames.append(np.vstack([tips, camera.position])[_EDGES])
    return np.array(frames, np.float32)
