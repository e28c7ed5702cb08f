"""A quick likeness of the rig for the viewport, made in the artist's own Blender without changing anything."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import transform_points

from ..options import CaptureOptions
from .plan import Shot, plan_capture

_UNSKETCHED_RIGS = ("ROOM", "ANIMATION")  # they need ray casts or changes of frame, which are the worker's to do

_CAMERA_SIZE = 0.035  # of the rig's diagonal: a hundred cameras on a sphere do not touch
_LONE_RIG_SIZE = 5.0  # scene units, for cameras that all stand in one place
_PYRAMID_DEPTH = 0.7  # of its width, for lenses whose rays make no pyramid of their own
_OUTLINE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.3)])  # a frame's corners, and a peak that shows its top
_EDGES = [5, 0, 5, 1, 5, 2, 5, 3, 0, 1, 1, 2, 2, 3, 3, 0, 0, 4, 4, 1]  # pairs of those, with 5 for the camera itself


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
