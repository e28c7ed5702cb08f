"""Rigs whose cameras already exist: in the scene, along an animation, on a mesh or in a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points

from ..options import Rig
from ..scene.cameras import read_camera, rigid
from ..scene.objects import RESULT_TAG
from ..scene.shapes import array_of


def frames_of(scene: Any, rig: Rig) -> range:
    first, last, step = rig.frames or (scene.frame_start, scene.frame_end, scene.frame_step)
    return range(first, last + 1, step)


def scene_cameras(scene: Any, depsgraph: Any) -> list[Camera]:
    """In the order of their names."""
    found = [item for item in scene.objects if item.type == "CAMERA" and not item.get(RESULT_TAG)]
    if not found:
        raise KilnError("The scene has no camera. Add cameras, or choose a rig that places its own, such as Sphere.")
    return [read_camera(item.evaluated_get(depsgraph), scene.render) for item in sorted(found, key=lambda c: c.name)]


def animated_cameras(scene: Any, depsgraph: Any, rig: Rig) -> list[Camera]:
    """The active camera at each frame. Setting the frame applies constraints, and switches camera at markers."""
    now, subframe = scene.frame_current, scene.frame_subframe
    active = scene.camera
    cameras = []
    try:
        for frame in frames_of(scene, rig):
            scene.frame_set(frame)
            if scene.camera is None or scene.camera.type != "CAMERA":
                raise KilnError("The scene has no active camera to follow. Set one, or choose another rig.")
            cameras.append(read_camera(scene.camera.evaluated_get(depsgraph), scene.render))
    finally:
        scene.frame_set(now, subframe=subframe)
        scene.camera = active
    return cameras


def mesh_places(scene: Any, depsgraph: Any, rig: Rig) -> np.ndarray:
    """(n, 3) world positions of a mesh's vertices, or of the centres of its faces."""
    item = scene.objects.get(rig.mesh)
    if item is None or item.type != "MESH":
        raise KilnError("The rig has no mesh to put cameras on. Choose a mesh object of this scene.")
    item = item.evaluated_get(depsgraph)
    on_faces = rig.kind == "MESH_FACES"
    places = array_of(item.data.polygons, "center", 3) if on_faces else array_of(item.data.vertices, "co", 3)
    if not len(places):
        raise KilnError(f'"{rig.mesh}" has no {"faces" if on_faces else "vertices"} for cameras. Choose another mesh.')
    return transform_points(np.array(item.matrix_world), places)


def file_cameras(rig: Rig, size: tuple[int, int]) -> list[Camera]:
    """Blender renders no lens distortion, so these come without theirs."""
    from nerfkiln.datasets.readers import read_cameras

    from .. import pixels  # it loads OpenImageIO, which the viewport's other rigs do without

    if not rig.file:
        raise KilnError("The rig has no file to take cameras from. Choose a transforms.json.")
    cameras = read_cameras(Path(rig.file), fallback_size=size, codec=pixels)
    if any(camera.projection == "fisheye" for camera in cameras):
        raise KilnError(f"{rig.file} has fisheye cameras, which cannot be captured. Choose another file or rig.")
    return [replace(c, pose=rigid(c.pose, rig.file), distortion=NO_DISTORTION, time=None) for c in cameras]
