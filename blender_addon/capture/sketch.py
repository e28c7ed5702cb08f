"""A quick likeness of the rig, made in the artist's own Blender without changing anything."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera

from .options import CaptureOptions
from .plan import Shot, make_plan, nothing_to_capture
from .subject import array_of, extremes, moved, picked_names

# These need ray casts or changes of frame, which are the worker's to do.
UNSKETCHED_RIGS = ("ROOM", "ANIMATION")

_SECONDS = 0.08
_MOST_VERTICES = 20_000
_BOXED_TYPES = ("CURVES", "POINTCLOUD", "VOLUME", "GREASEPENCIL")
_CAMERA_SIZE = 0.035  # of the rig


def rough_hull(depsgraph: Any, options: CaptureOptions) -> np.ndarray:
    """(n, 3) points that about span the subject. In a huge scene, from as much of it as a moment allows."""
    picked = picked_names(depsgraph.scene, options)
    parts: list[np.ndarray] = []
    started = time.perf_counter()
    for instance in depsgraph.object_instances:
        item, spent = instance.object, time.perf_counter() - started
        owner = (instance.parent if instance.is_instance else item).original
        if spent > _SECONDS and parts:
            break
        if owner.name not in picked or owner.hide_render or not instance.show_self:
            continue
        is_surface = item.type == "MESH" and len(item.data.polygons) > 0
        if is_surface and spent < _SECONDS / 2:
            points = array_of(item.data.attributes["position"].data, "vector", 3)
            parts.append(moved(points[:: 1 + len(points) // _MOST_VERTICES], np.array(instance.matrix_world)))
        elif is_surface or item.type in _BOXED_TYPES:
            parts.append(moved(np.array(item.bound_box), np.array(instance.matrix_world)))
    if not parts or not np.ptp(hull := extremes(np.concatenate(parts)), axis=0).max() > 0:
        raise nothing_to_capture(options)
    return hull


def sketch_shots(depsgraph: Any, options: CaptureOptions, hull: np.ndarray) -> list[Shot]:
    if any(rig and rig.kind in UNSKETCHED_RIGS for rig in (options.rig, options.test_rig)):
        return []
    return make_plan(depsgraph.scene, depsgraph, options, hull, None).shots


def wireframes(cameras: Sequence[Camera]) -> np.ndarray:
    """(cameras, 20, 3) ends of lines: a pyramid for each, with a peak on the top of its frame."""
    size = _CAMERA_SIZE * (np.linalg.norm(np.ptp([camera.position for camera in cameras], axis=0)) or 5.0)
    outline = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.3)])
    edges = [5, 0, 5, 1, 5, 2, 5, 3, 0, 1, 1, 2, 2, 3, 3, 0, 0, 4, 4, 1]
    frames = []
    for camera in cameras:
        if camera.projection == "perspective":
            tips = camera.position + size * camera.rays(outline * (camera.width, camera.height))[1]
        else:
            tips = moved(size * np.c_[(outline - 0.5) * (1, -1), np.full(len(outline), -0.7)], camera.pose)
        frames.append(np.vstack([tips, camera.position])[edges])
    return np.array(frames, np.float32)
